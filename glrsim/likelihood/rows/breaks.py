"""Where a row's integrand over one input may jump, kink or peak."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.derive.roots import invert
from glrsim.likelihood.rows.formulas import LEVEL, Summand
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import symbol
from glrsim.model.nodes import nodes_of
from glrsim.model.process import OBSERVED, Input, shape_values
from glrsim.model.switches import Switch

# However narrow the pivot's law, its bulk then has panels of its own.
_PIVOT_SCORES = np.array([-5.5, 0.0, 5.5])
_MOST_FORMS = 8  # of a surface between its own switches; with more, it is searched numerically
_SEARCH_STEPS = 60
_RESOLUTION = 1e-12
_ROW_END = symbol("[row end]")


class Breaks:
    """The zeros of a summand's surfaces in one input, in closed form or by a search between the grid's points."""

    def __init__(
        self, summand: Summand, over: Input, parameters: Sequence[sp.Symbol], rows: Sequence[sp.Symbol]
    ) -> None:
        x, self.pivot, self.parameters = over.standard, summand.pivot, parameters
        inside = [node.surface for node in nodes_of(sp.Tuple(summand.nodes, *summand.crossings), Switch)]
        surfaces = [each for each in (*summand.surfaces, *inside) if not each.has(LEVEL)]
        # A density's guards hold the edges of its pivot's support already.
        edges = () if not self.pivot or OBSERVED in rows else self.pivot.law.standard.support
        surfaces += [
            each.xreplace({LEVEL: edge}) for each in summand.crossings for edge in edges if edge.is_finite
        ]
        self.solved, self.searched = list[Any](), list[Any]()
        for is_sharp, group in ((True, surfaces), (False, summand.crossings)):
            roots, unsolved = _solved([each for each in group if each.has(x) and not each.has(sp.zoo)], over)
            self.solved.append(vectorised(roots, parameters, rows, [LEVEL]))
            self.searched += [
                (is_sharp, vectorised([each], parameters, rows, [LEVEL, x])) for each in unsolved
            ]

    def __call__(
        self, values: Floats, columns: Sequence[Floats], grid: Floats, scale: Any
    ) -> tuple[Floats, Floats]:
        """The sharp and the gentle ones, each (count, rows) and padded with NaN, on the `scale` of the grid."""
        size, levels = len(columns[0]), np.zeros((1, 1))
        if self.pivot:
            (shape,) = shape_values([self.pivot], self.parameters, values)
            levels = self.pivot.law.standard.at_score(_PIVOT_SCORES, *shape)[:, None]
        found = {True: [np.empty((0, size))], False: [np.empty((0, size))]}
        for is_sharp, solve in zip(found, self.solved, strict=True):
            shape = (1 if is_sharp else len(levels), size)
            found[is_sharp] += [
                np.broadcast_to(scale.inverse(x), shape) for x in solve(values, columns, [levels])
            ]
        for is_sharp, surface in self.searched:
            own = levels[: 1 if is_sharp else None, 0]
            found[is_sharp].append(_search(surface, values, columns, own, grid, scale))
        return np.vstack(found[True]), np.vstack(found[False])


def _solved(surfaces: Sequence[sp.Expr], over: Input) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The roots, of which some may be needless, and the surfaces that have no closed form."""
    roots, unsolved = [], []
    for surface in dict.fromkeys(surfaces):
        forms = list(zip(range(_MOST_FORMS + 1), _forms(surface, over.standard), strict=False))
        found = [invert(form.xreplace({OBSERVED: _ROW_END}), over) for _, form in forms]
        if len(forms) > _MOST_FORMS or None in found:
            unsolved.append(surface)
            continue
        own = (root.value for each in found for root in each or ())
        roots += [each.xreplace({OBSERVED: sp.S.Zero}).xreplace({_ROW_END: OBSERVED}) for each in own]
    return [each for each in dict.fromkeys(roots) if not each.has(sp.zoo, sp.nan, sp.I)], unsolved


def _forms(expr: sp.Expr, x: sp.Symbol) -> Iterator[sp.Expr]:
    """What it can equal between the switches that `x` moves, as far as `x` still matters there."""
    node = next((each for each in nodes_of(expr, Switch) if each.has(x)), None)
    if node is None:
        yield from [expr] * expr.has(x)
        return
    for arm in node.parts(*node.args)[1:]:
        yield from _forms(expr.xreplace({node: arm}), x)


def _search(
    surface: Any, values: Floats, columns: Sequence[Floats], levels: Floats, grid: Floats, scale: Any
) -> Floats:
    """By the Illinois method (Dowell and Jarratt 1971), which halves the interval where it cannot help."""
    size = len(columns[0])
    (heights,) = surface(values, [x[:, None, None] for x in columns], [levels[:, None], scale.forward(grid)])
    heights = np.broadcast_to(heights, (size, len(levels), len(grid)))
    row, level, cell = np.nonzero(np.diff(heights > 0))
    old, new = grid[cell], grid[cell + 1]
    at_old, at_new = heights[row, level, cell], heights[row, level, cell + 1]
    zeros, live = np.empty(len(row)), np.arange(len(row))
    for step in range(_SEARCH_STEPS):
        share = at_new / (at_new - at_old)
        trial = new + (old - new) * np.where((share > 0) & (share < 1) & (step % 4 != 0), share, 0.5)
        zeros[live] = trial
        (height,) = surface(
            values, [x[row[live]] for x in columns], [levels[level[live]], scale.forward(trial)]
        )
        crossed = (height > 0) != (at_new > 0)
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        is_open = (np.abs(trial - old) > _RESOLUTION) & (height != 0)
        if not is_open.any():
            break
        live, old, at_old, new, at_new = (each[is_open] for each in (live, old, at_old, trial, height))
    rank = np.arange(len(row)) - np.searchsorted(row, row)
    table = np.full((rank.max(initial=-1) + 1, size), np.nan)
    table[rank, row] = zeros
    return table
