"""For every row, the sums of 1{level ≤ z} × weight over the samples, in memory that is free of T × M.

| structure                                           | way                     | cost per call |
| the row and the free parameters only shift or scale | sort once, prefix sums  | T log M       |
| the row only shifts or scales                       | bin among the rows      | M + T log T   |
| a maximum of two such levels (Lindley)              | two-dimensional bins    | M + T²        |
| anything else                                       | a blocked SIMD loop     | T × M         |
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.estimator.binning import Thresholds, accumulate_grid, add_to_bins
from glrsim.estimator.draws import CHUNK, Draws
from glrsim.estimator.likelihood import Rows
from glrsim.estimator.separation import Separated, separate_event
from glrsim.model.codegen import hoist, scalar_source, vectorised
from glrsim.model.compilation import compiled, indented
from glrsim.model.definition import OBSERVED, Observation, shape_values

_MOST_SORTED_BYTES = 600_000_000
_GRID_ROWS = 1024

_COLUMNS = """
@kernel
def fill(p, x, out):
    undefined = 0
    {constants}
    for m in range(x.shape[1]):
        {body}
    return undefined
"""
_PAIRS = """
@kernel
def add(r, x, size, below, total):
    for start in range(0, size, 512):
        {slices}
        for t in range(r.shape[1]):
            {before}
            for m in range(min(512, size - start)):
                {body}
            {after}
"""


class SampleColumns:
    """Compiled functions of the samples and parameters, evaluated a chunk at a time."""

    def __init__(self, exprs: Sequence[sp.Expr], observation: Observation) -> None:
        self.observation, self.count = observation, len(exprs)
        inner, constants = hoist(exprs, observation.standards, "c")
        self.constants = vectorised(constants.values(), observation.parameters)
        names = {s: f"p{i}" for i, s in enumerate(constants)}
        lines, results = scalar_source(
            inner, names | {s: f"x[{i}, m]" for i, s in enumerate(observation.standards)}
        )
        lines += [f"out[{j}, m] = {result}" for j, result in enumerate(results)]
        lines += [f"undefined += {result} != {result}" for result in results]
        loads = [f"p{i} = p[{i}]" for i in range(len(constants))]
        self.source = _COLUMNS.format(constants=indented(loads, 1), body=indented(lines, 2))

    def chunks(self, draws: Draws, values: Floats) -> Iterator[tuple[Floats, int]]:
        """One buffer of (columns, CHUNK), refilled, with the number of samples in it."""
        fill, constants = compiled(self.source).fill, np.array(self.constants(values), dtype=float)
        buffer = np.empty((self.count, CHUNK + 8))  # the padding keeps columns off each other's cache sets
        for chunk in draws.chunks(shape_values(self.observation.inputs, self.observation.parameters, values)):
            if fill(constants, chunk, buffer):
                raise RunError(
                    "the output or its GLR weight is undefined for some samples. Narrow the bounds to "
                    "where the model is defined, or use the conditional estimator."
                )
            yield buffer, chunk.shape[1]


def _by_row(exprs: Sequence[sp.Expr], observation: Observation, values: Floats, rows: Rows) -> Floats:
    """(expressions, T)."""
    evaluate = vectorised(exprs, observation.parameters, (OBSERVED, *observation.context))
    table = np.empty((len(exprs), len(rows)))
    for line, result in zip(table, evaluate(values, [rows.observed, *rows.context]), strict=True):
        line[:] = result
    return table


class _Separable:
    """Sums each column over a row's event, and then mixes the columns."""

    def __init__(self, separated: Separated, observation: Observation) -> None:
        self.observation, self.sides = observation, len(separated.inequalities)
        self.columns = SampleColumns(
            [*(each.key for each in separated.inequalities), *separated.columns], observation
        )
        self.width = len(separated.columns)
        self.row_exprs = (
            separated.inequalities[0].scale,
            *(each.threshold for each in separated.inequalities),
            *(factor for mixture in separated.mixtures for factor in mixture),
        )

    def sums(self, draws: Draws, values: Floats, rows: Rows, kept: dict[Any, Any]) -> tuple[Floats, Floats]:
        table = _by_row(self.row_exprs, self.observation, values, rows)
        below, total = self.column_sums(draws, values, table[1 : 1 + self.sides], kept)
        below = np.where(table[0, :, None] < 0, total - below, below)
        below[np.isnan(table[: 1 + self.sides]).any(0)] = np.nan
        mixtures = table[1 + self.sides :].reshape(-1, self.width, len(rows))
        return np.einsum("kjt,tj->tk", mixtures, below), np.einsum("kjt,j->tk", mixtures, total)

    def column_sums(
        self, draws: Draws, values: Floats, thresholds: Floats, kept: dict[Any, Any]
    ) -> tuple[Floats, Floats]:
        """(T, columns) over samples with keys up to the row's thresholds, and (columns,) over all."""
        raise NotImplementedError


class Binned(_Separable):
    way = "bins each sample among the sorted rows"

    def column_sums(
        self, draws: Draws, values: Floats, thresholds: Floats, kept: dict[Any, Any]
    ) -> tuple[Floats, Floats]:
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

    def column_sums(
        self, draws: Draws, values: Floats, thresholds: Floats, kept: dict[Any, Any]
    ) -> tuple[Floats, Floats]:
        if self not in kept or 8 * draws.size * (self.width + 3) > _MOST_SORTED_BYTES:
            kept[self] = None  # sorting pays only if the samples come back
            return super().column_sums(draws, values, thresholds, kept)
        if kept[self] is None:
            whole = np.concatenate(
                [buffer[:, :size].copy() for buffer, size in self.columns.chunks(draws, values)], 1
            )
            order, running = np.argsort(whole[0]), np.zeros((draws.size + 1, self.width))
            for index, column in enumerate(whole[1:]):
                np.cumsum(column[order], out=running[1:, index])
            kept[self] = whole[0, order], running
        keys, running = kept[self]
        return running[np.searchsorted(keys, thresholds[0], side="right")], running[-1]


class Gridded(_Separable):
    way = "bins each sample in two dimensions, one for each side of the maximum"

    def column_sums(
        self, draws: Draws, values: Floats, thresholds: Floats, kept: dict[Any, Any]
    ) -> tuple[Floats, Floats]:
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
        self.observation, self.count = observation, len(weights)
        mixed, by_row = hoist([level, OBSERVED, *weights], observation.standards, "r")
        # What a parameter shares with the samples alone need not be worked out again for each row.
        constant = {s: expr for s, expr in by_row.items() if not expr.has(OBSERVED, *observation.context)}
        by_row = {s: expr for s, expr in by_row.items() if s not in constant}
        mixed, by_sample = hoist([expr.xreplace(constant) for expr in mixed], by_row, "x")
        self.row_exprs, self.columns = (
            tuple(by_row.values()),
            SampleColumns(list(by_sample.values()), observation),
        )
        names = {s: f"r{i}" for i, s in enumerate(by_row)} | {s: f"x{i}[m]" for i, s in enumerate(by_sample)}
        body, (value, observed, *results) = scalar_source(mixed, names, "v")
        body.append(f"inside = 1.0 if {value} <= {observed} else (0.0 if {value} > {observed} else np.nan)")
        before, after = [f"r{i} = r[{i}, t]" for i in range(len(by_row))], []
        for k, result in enumerate(results):
            before.append(f"b{k}, a{k} = 0.0, 0.0")
            body += [f"b{k} += inside * {result}", f"a{k} += {result}"]
            after += [f"below[t, {k}] += b{k}", f"total[t, {k}] += a{k}"]
        self.source = _PAIRS.format(
            slices=indented([f"x{i} = x[{i}, start:]" for i in range(len(by_sample))], 2),
            before=indented(before, 3),
            body=indented(body, 4),
            after=indented(after, 3),
        )

    def sums(self, draws: Draws, values: Floats, rows: Rows, kept: dict[Any, Any]) -> tuple[Floats, Floats]:
        table = _by_row(self.row_exprs, self.observation, values, rows)
        below, total = np.zeros((2, len(rows), self.count))
        for buffer, size in self.columns.chunks(draws, values):
            compiled(self.source).add(table, buffer, size, below, total)
        return below, total


EventSums = Binned | Gridded | Pairwise


@lru_cache(maxsize=128)
def event_sums(
    level: sp.Expr, weights: tuple[sp.Expr, ...], observation: Observation, changing: tuple[sp.Symbol, ...]
) -> EventSums:
    """The fastest way that the expressions allow. `changing` lists the parameters that vary between calls.

    Its `sums(draws, values, rows, kept)` returns two arrays of (T, weights): the sums over the samples in
    each row's event, and over all samples. `kept` is a dict that lives as long as the draws.
    """
    samples, context = set(observation.standards), set(observation.context)
    separated = separate_event(level, weights, samples, context | set(changing))
    shapes_change = any(shape.has(*changing) for each in observation.inputs for shape in each.law.shape)
    if separated and len(separated.inequalities) == 1 and not shapes_change:
        return Sorted(separated, observation)
    separated = separate_event(level, weights, samples, context)
    if separated is None:
        return Pairwise(level, weights, observation)
    return (Binned if len(separated.inequalities) == 1 else Gridded)(separated, observation)
