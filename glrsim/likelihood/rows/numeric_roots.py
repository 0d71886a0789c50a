"""Finds every root of output = z in one input, where there is no closed form.

The input's range is cut at the output's turning points and poles, found on a `RootGrid`, and each monotone
stretch is searched by a safeguarded Newton iteration.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, distinct, stacked
from glrsim.compile.codegen import compiled, hoist, indented, scalar_source, vectorised
from glrsim.distributions.inputs import Input
from glrsim.likelihood.rows.root_grid import RootGrid, turning_of
from glrsim.models.process.observation import Observation

_SOURCE = """
@kernel
def hold(p, c, x, t, n, h):
    {held}

@kernel
def output(y, h):
    {output}

@kernel
def turning(y, h):
    {turning}

@kernel
def cut(grid, h, ends, cells):
    count, first, sign = 0, 0, np.nan
    for i in range(len(grid)):
        now = np.sign(turning(grid[i], h))
        if not np.isfinite(output(grid[i], h)[0]) or np.isnan(now):
            if not np.isnan(sign):
                cells[count, 1], ends[count, 1] = i - 1, grid[i - 1]
                count += 1
            sign = np.nan
        elif np.isnan(sign):
            cells[count, 0], ends[count, 0], sign = i, grid[i], now
        elif now != 0 and now != sign:
            low, high = grid[i - 1], grid[i]
            for _ in range(44):
                middle = 0.5 * (low + high)
                if np.sign(turning(middle, h)) == now:
                    high = middle
                else:
                    low = middle
            cells[count, 1], ends[count, 1] = i - 1, low
            count += 1
            cells[count, 0], ends[count, 0], sign = i, high, now
    if not np.isnan(sign):
        cells[count, 1], ends[count, 1] = len(grid) - 1, grid[-1]
        count += 1
    return count

@kernel
def solve(z, sign, low, high, first, last, grid, h):
    while first <= last:
        middle = (first + last) // 2
        if sign * (output(grid[middle], h)[0] - z) < 0:
            low, first = grid[middle], middle + 1
        else:
            high, last = grid[middle], middle - 1
    y = 0.5 * (low + high)
    for _ in range(200):
        value, slope = output(y, h)
        step = (value - z) / slope
        if abs(step) <= 1e-10 * abs(y):
            return y - step
        if sign * (value - z) < 0:
            low = y
        else:
            high = y
        y = y - step if low < y - step < high else 0.5 * (low + high)
        if y == low or y == high:
            break
    return y

@kernel
def roots(z, grid, p, c, x, order, found):
    ends, values = np.empty((len(grid) + 1, 2)), np.empty((len(grid) + 1, 2))
    cells = np.empty((len(grid) + 1, 2), np.int64)
    h, most, stretches = np.empty({count}), 0, -1
    rows, samples, cut_at = order, range(found.shape[2]), np.full({count}, np.nan)
    for {outer} in {outer_range}:
        is_first = True
        for {inner} in {inner_range}:
            if is_first or {values_by_inner}:
                is_first = False
                hold(p, c, x, t, n, h)
                if stretches < 0 {or_turning_moved}:
                    stretches, cut_at[:] = cut(grid, h, ends, cells), h
                for k in range(stretches):
                    for side in range(2):
                        values[k, side] = output(ends[k, side], h)[0]
            count = 0
            for k in range(stretches):
                if (values[k, 0] < z[t]) != (values[k, 1] < z[t]):
                    if count < len(found):
                        sign = 1.0 if values[k, 0] < z[t] else -1.0
                        found[count, t, n] = solve(
                            z[t], sign, ends[k, 0], ends[k, 1], cells[k, 0], cells[k, 1], grid, h
                        )
                    count += 1
            most = max(most, count)
    return most
"""


class NumericRoots:
    def __init__(
        self, output: sp.Expr, pivot: Input, observation: Observation, sampled: Sequence[sp.Symbol]
    ) -> None:
        x = pivot.standard
        slope, turning = output.diff(x), turning_of(output, x)
        self.grid = RootGrid(output, pivot, observation, sampled)
        self.tell_apart = None  # the samples that differ in effect, which are few if all inputs are counts
        others = [each for each in observation.inputs if each.standard in set(sampled) - {x}]
        if others and not any(each.law.is_continuous for each in others):
            parts = hoist([output], [x, *observation.context], "own")[1].values()
            self.tell_apart = vectorised([sp.S.One, *parts], observation.parameters, sampled)
        names = {s: f"p[{i}]" for i, s in enumerate(observation.parameters)}
        names |= {s: f"c[{i}, t]" for i, s in enumerate(observation.context)}
        names |= {s: f"x[{i}, n]" for i, s in enumerate(sampled)}
        # What the pivot does not move is computed once for the grid's hundreds of nodes.
        (*level, turn), held = hoist([output, slope, turning], [x], "held")
        stored, results = scalar_source(list(held.values()), names, "v")
        stored += [f"h[{i}] = {result}" for i, result in enumerate(results)]
        inner = {s: f"h[{i}]" for i, s in enumerate(held)} | {x: "y"}

        def body(*exprs: sp.Expr) -> str:
            lines, results = scalar_source(exprs, inner, "v")
            return indented([*lines, f"return {', '.join(results)}"], 1)

        # Cutting costs most. So the loop that changes the cuts goes outside, and like rows go together.
        self.sorting = [i for i, s in enumerate(observation.context) if turning.has(s)]
        loops = [("n", "samples", set(sampled) - {x}), ("t", "rows", set(observation.context))]
        outer, inner_loop = sorted(loops, key=lambda loop: not turning.has(*loop[2]))
        self.source = _SOURCE.format(
            held=indented(stored or ["pass"], 1),
            count=len(held),
            output=body(*level),
            turning=body(turn),
            outer=outer[0],
            outer_range=outer[1],
            inner=inner_loop[0],
            inner_range=inner_loop[1],
            or_turning_moved=" ".join(f"or h[{i}] != cut_at[{i}]" for i, s in enumerate(held) if turn.has(s)),
            values_by_inner=output.has(*inner_loop[2]),
        )

    def __call__(self, observed: Floats, values: Floats, context: Floats, samples: Floats) -> Floats:
        """(most roots of any pair, rows, samples), padded with NaN."""
        grid = self.grid(values, context[:, :, None], samples)[0]
        copies: Ints | slice = slice(None)
        if self.tell_apart:
            firsts, copies = distinct(list(stacked(self.tell_apart(values, samples), samples.shape[1])))
            samples = samples[:, firsts]
        # Fresh C arrays: Numba compiles again for a view or a read-only array.
        arguments = [np.array(each, order="C") for each in (observed, grid, values, context, samples)]
        order = np.lexsort([np.arange(len(observed)), *context[self.sorting]])
        room = 2
        while True:
            found = np.full((room, len(observed), samples.shape[1]), np.nan)
            needed = compiled(self.source).roots(*arguments, order, found)
            if needed <= room:
                return found[:needed, :, copies]
            room = needed
