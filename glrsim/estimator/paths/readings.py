"""The passes that give every requested quantity from one set of random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.derive.paths.smooth import reweighted_track
from glrsim.derive.paths.track import Track, mean_track
from glrsim.estimator.paths.pilot import pilot_rows
from glrsim.estimator.paths.walk import Pass, walk
from glrsim.model.path import StagedPath
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.sampling.differences import Stencil
from glrsim.sampling.moments import best_baseline

Place = tuple[int, int]  # a pass, and a row among its sums


@dataclass(frozen=True)
class Reading:
    """One quantity: a sum of a pass, or a difference quotient of several."""

    places: tuple[Place, ...]
    stencil: Stencil | None = None
    step: float = 0.0


@dataclass
class Readings:
    """Each `add_` method adds one quantity. Those at the same parameter values share a pass."""

    path: StagedPath
    common: bool = True  # whether the passes share their random numbers
    passes: list[Pass] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)

    def add_mean(self, values: Floats) -> None:
        self.add_sums(values, mean_track(self.path))

    def add_sums(self, values: Floats, track: Track) -> None:
        """One quantity for each of the track's rows."""
        index, first = self._place(values, track)
        self.readings += [Reading(((index, first + row),)) for row in range(len(track.rows[0]))]

    def add_difference(self, values: Floats, index: int, stencil: Stencil, step: float) -> None:
        points = stencil.points(values, index, step)
        self.readings.append(
            Reading(tuple(self._place(x, mean_track(self.path)) for x in points), stencil, step)
        )

    def add_reweighted(self, values: Floats, wrt: sp.Symbol, value: float, baseline: float | None) -> None:
        """The mean and its derivative where `wrt` is `value`, by importance sampling from `values`."""
        track = reweighted_track(self.path, wrt, value)
        if baseline is None:
            baseline = best_baseline(*pilot_rows(self.path, [Pass(values, (track,))])[1:])
        rows = tuple(
            (mean, slope - baseline * control if baseline else slope) for mean, slope, control in track.rows
        )
        self.add_sums(values, replace(track, rows=rows))

    def _place(self, values: Floats, track: Track) -> Place:
        index = next((i for i, each in enumerate(self.passes) if np.array_equal(each.values, values)), None)
        if index is None:
            index = len(self.passes)
            self.passes.append(Pass(values, ()))
        tracks = self.passes[index].tracks
        if track not in tracks:
            self.passes[index] = Pass(values, tracks := (*tracks, track))
        return index, _row_count(tracks[: tracks.index(track)])

    def integrand(self, stretched: bool = False) -> Integrand:
        """If `stretched`, as `walk` has it."""
        sums = walk(self.path, self.passes, self.common, stretched)
        starts = np.cumsum([0, *(_row_count(each.tracks) for each in self.passes)])
        rows = [[starts[index] + row for index, row in reading.places] for reading in self.readings]

        def values(chunk: Chunk) -> Floats:
            found, result = sums.values(chunk), np.empty((len(rows), chunk.size))
            assert isinstance(found, np.ndarray)
            for out, own, reading in zip(result, rows, self.readings, strict=True):
                with np.errstate(invalid="ignore", over="ignore"):
                    out[:] = (
                        reading.stencil.apply(found[own], reading.step) if reading.stencil else found[own[0]]
                    )
            return np.vstack([result, found[-1]]) if stretched else result

        return replace(sums, values=values)


def _row_count(tracks: Sequence[Track]) -> int:
    return sum(len(track.rows[0]) for track in tracks)
