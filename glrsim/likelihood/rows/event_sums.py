"""For every row, the sums of 1{level ≤ z} × weight over the samples, in memory that is free of T × M.

| structure                                           | way                     | cost per call |
| the row and the free parameters only shift or scale | sort once, prefix sums  | T log M       |
| they weigh two functions of the samples             | index the plane once    | T √M          |
| the row only shifts or scales                       | bin among the rows      | M + T log T   |
| a maximum of two such levels (Lindley)              | two-dimensional bins    | M + T²        |
| anything else                                       | a blocked SIMD loop     | T × M         |

The first two need samples that come back for many calls, and room to keep them.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.loops import PairSums
from glrsim.distributions.draws import CHUNK, Draws
from glrsim.distributions.inputs import shape_values
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.rows.plane_index import PlaneIndex, PlaneKernels, UnindexableError
from glrsim.likelihood.rows.sample_columns import SampleColumns, by_row, mixed, undefined_samples
from glrsim.likelihood.rows.separation import Plane, Separated, separate_event, separate_plane
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.numerics.binning import Thresholds, accumulate_grid, add_to_bins
from glrsim.symbolic.switches import Step

_GRID_ROWS = 1024
_INDEX_WORK = 250_000  # binned samples in a call; less does not repay compiling and building an index


class _Separable:
    """Sums each column over a row's event, and then mixes the columns."""

    def __init__(self, separated: Separated, observation: Observation) -> None:
        self.separated, self.observation, self.sides = separated, observation, len(separated.inequalities)
        self.columns = SampleColumns(
            [*(each.key for each in separated.inequalities), *separated.columns], observation
        )
        self.width = len(separated.columns)
        self.row_exprs = (
            separated.inequalities[0].scale,
            *(each.threshold for each in separated.inequalities),
            *(factor for mixture in separated.mixtures for factor in mixture),
        )

    def work(self, samples: int, rows: int) -> float:
        """Of one call, in binned samples."""
        return (
            samples
            if self.sides == 1
            else 3 * samples * -(-rows // _GRID_ROWS) + rows * min(rows, _GRID_ROWS)
        )

    def sums(self, draws: Draws, values: Floats, rows: Rows) -> tuple[Floats, Floats]:
        table = by_row(self.row_exprs, self.observation, values, rows)
        below, total = self.column_sums(draws, values, table[1 : 1 + self.sides])
        if (is_undefined := np.isnan(table[: 1 + self.sides])).any():
            below[is_undefined.any(0)] = np.nan
        return mixed(table[1 + self.sides :], below, total, table[0])

    def column_sums(self, draws: Draws, values: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
        """(T, columns) over samples with keys up to the row's thresholds, and (columns,) over all."""
        raise NotImplementedError


class Binned(_Separable):
    way = "bins each sample among the sorted rows"

    def column_sums(self, draws: Draws, values: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
        table, places = Thresholds(thresholds[0]), np.empty(CHUNK, np.uint32)
        bins = np.zeros((len(table.sorted), self.width))
        for buffer, size in self.columns.chunks(draws, values):
            table.place(buffer[0, :size], places)
            add_to_bins(places, buffer[1:], size, bins)
        running = bins.cumsum(0)
        return running[table.rank], running[-1]


class Sorted(Binned):
    """For keys and columns that no free parameter changes."""

    way = "sorts the samples once, and looks each row up"

    def running_sums(self, draws: Draws, values: Floats) -> tuple[Thresholds, Floats] | None:
        """The keys, and (samples + 1, columns) of sums up to each place. None if they cannot be kept."""

        def sort() -> tuple[Thresholds, Floats]:
            whole = self.columns.whole(draws, values)
            order, running = np.argsort(whole[0]), np.zeros((draws.size + 1, self.width))
            for index, column in enumerate(whole[1:]):
                np.cumsum(column[order], out=running[1:, index])
            return Thresholds(np.nextafter(whole[0, order], -np.inf)), running  # an equal key counts

        return draws.derived(self, 16 * (self.width + 4), sort)  # sorting takes several copies

    def column_sums(self, draws: Draws, values: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
        if not (kept := self.running_sums(draws, values)):
            return super().column_sums(draws, values, thresholds)
        keys, running = kept
        return running.take(keys.places(thresholds[0]), axis=0), running[-1]


class Gridded(_Separable):
    way = "bins each sample in two dimensions, one for each side of the maximum"

    def column_sums(self, draws: Draws, values: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
        below = np.empty((thresholds.shape[1], self.width))
        places, second = np.empty((2, CHUNK), np.uint32)
        height = int(np.clip(2 * np.sqrt(draws.size), 64, _GRID_ROWS))  # balances the passes against the grid
        for start in range(0, len(below), height):
            across, down = (Thresholds(side[start : start + height]) for side in thresholds)
            side = len(across.sorted)
            bins = np.zeros((side, side, self.width))
            for buffer, size in self.columns.chunks(draws, values):
                across.place(buffer[0, :size], places)
                down.place(buffer[1, :size], second)
                places *= side
                places += second
                add_to_bins(places, buffer[2:], size, bins.reshape(-1, self.width))
            accumulate_grid(bins)
            below[start : start + height] = bins[across.rank, down.rank]
        return below, bins[-1, -1]


class Pairwise:
    way = "visits every pair of a row and a sample"

    def __init__(self, level: sp.Expr, weights: Sequence[sp.Expr], observation: Observation) -> None:
        inside, rows = 1 - Step(level - OBSERVED), (OBSERVED, *observation.context)
        exprs = [*(inside * each for each in weights), *weights]
        self.observation, self.loop = (
            observation,
            PairSums(exprs, observation.parameters, rows, observation.standards),
        )

    def work(self, samples: int, rows: int) -> float:
        return samples * rows / 10

    def sums(self, draws: Draws, values: Floats, rows: Rows) -> tuple[Floats, Floats]:
        total = np.zeros((len(rows), len(self.loop.body.exprs)))
        for chunk in draws.chunks(shape_values(self.observation.inputs, self.observation.parameters, values)):
            total += (found := self.loop(values, [rows.observed, *rows.context], list(chunk[:, None]))[:, 0])
            if np.isnan(found).any() and any(np.isnan(x).any() for x in self.loop.by_sample(values, chunk)):
                raise undefined_samples()
        below, total = np.split(total, 2, axis=1)
        return below, total


class Indexed:
    """For an event that is cut out of a plane by straight lines. Where no index pays, `direct` serves."""

    def __init__(self, plane: Plane, observation: Observation, direct: Binned | Gridded | Pairwise) -> None:
        self.plane, self.observation, self.direct = plane, observation, direct
        self.way = f"{direct.way}, or indexes a large batch once and looks only beside each row's boundary"
        self.row_exprs = (
            *(part for line in plane.lines for part in line),
            *(factor for mixture in plane.mixtures for factor in mixture),
        )

    @cached_property
    def kernels(self) -> PlaneKernels:
        return PlaneKernels(self.plane, self.observation)

    def sums(self, draws: Draws, values: Floats, rows: Rows) -> tuple[Floats, Floats]:
        sides = len(self.plane.lines)
        if self.direct.work(draws.size, len(rows)) < max(_INDEX_WORK, sides * len(rows) * draws.size**0.5):
            return self.direct.sums(draws, values, rows)
        table = by_row(self.row_exprs, self.observation, values, rows)
        scales, intercepts, slopes = (table[part : 3 * sides : 3] for part in range(3))

        def build() -> PlaneIndex | None:
            try:
                return PlaneIndex(self.kernels, draws, values, float(np.median(slopes)) * (sides == 1))
            except UnindexableError:
                return None

        are_lines = np.isfinite(table[: 3 * sides]).all() and (sides == 1 or (scales > 0).all())
        size = self.kernels.stored.count * self.kernels.dtype.itemsize
        if not (are_lines and (index := draws.derived(self, size, build))):
            return self.direct.sums(draws, values, rows)
        return mixed(table[3 * sides :], index.sums(intercepts, slopes), index.total, scales[0])


EventSums = Binned | Gridded | Pairwise | Indexed


@lru_cache(maxsize=128)
def event_sums(
    level: sp.Expr, weights: tuple[sp.Expr, ...], observation: Observation, changing: tuple[sp.Symbol, ...]
) -> EventSums:
    """The fastest way that the expressions allow. `changing` lists the parameters that vary between calls.

    Its `sums(draws, values, rows)` returns two arrays of (T, weights): the sums over the samples in
    each row's event, and over all samples.
    """
    samples, context = set(observation.standards), set(observation.context)
    are_fixed = not any(shape.has(*changing) for each in observation.inputs for shape in each.law.shape)
    separated = separate_event(level, weights, samples, context | set(changing))
    if are_fixed and separated and len(separated.inequalities) == 1:
        return Sorted(separated, observation)
    direct: Binned | Gridded | Pairwise
    if separated := separate_event(level, weights, samples, context):
        direct = (Binned if len(separated.inequalities) == 1 else Gridded)(separated, observation)
    else:
        direct = Pairwise(level, weights, observation)
    plane = separate_plane(level, weights, samples, context | set(changing)) if are_fixed else None
    return Indexed(plane, observation, direct) if plane else direct
