"""Where a row's integrand over one input may jump, kink or peak."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.roots import invert
from glrsim.distributions.inputs import Input, shape_values
from glrsim.likelihood.rows.formulas import LEVEL, Summand
from glrsim.models.process.observation import OBSERVED
from glrsim.numerics.roots import illinois
from glrsim.symbolic.nodes import nodes_of, symbol
from glrsim.symbolic.switches import Switch

# Normal scores of the pivot, and of an inner input. However narrow a law, its bulk then has its own panels.
_LEVELS = 5.5 * np.array([[-1, 0, 1, -1, 1], [-1, 0, 1, 1, -1]])
_MOST_FORMS = 8  # of a surface between its own switches; with more, it is searched numerically
_ROW_END = symbol("[row end]")


class Breaks:
    """The zeros of a summand's surfaces in one input, in closed form or by a search along a grid.

    The pivot, and an `inner` input that has been integrated out, are held at their edges and at a few levels.
    """

    def __init__(
        self,
        summand: Summand,
        over: Input,
        inner: Input | None,
        parameters: Sequence[sp.Symbol],
        rows: Sequence[sp.Symbol],
    ) -> None:
        x, self.held, self.parameters = over.standard, (summand.pivot, inner), parameters
        inside = [node.surface for node in nodes_of(sp.Tuple(summand.nodes, *summand.crossings), Switch)]
        sharp, gentle = (
            [each for each in (*summand.surfaces, *inside) if not each.has(LEVEL)],
            list(summand.crossings),
        )
        if summand.pivot and OBSERVED not in rows:  # a density's guards hold its pivot's edges already
            sharp += _at_edges(summand.crossings, LEVEL, summand.pivot)
        other = inner.standard if inner else sp.Dummy()
        if inner:
            moved = [each for each in sharp if each.has(other)]
            sharp = [each for each in sharp if each not in moved] + _at_edges(moved, other, inner)
            gentle += moved
        self.solved, self.searched = list[Any](), list[Any]()
        for is_sharp, group in ((True, sharp), (False, gentle)):
            roots, unsolved = _solved(
                [each for each in group if each.has(x) and not each.has(sp.zoo, sp.nan)], over
            )
            self.solved.append(vectorised(roots, parameters, rows, [LEVEL, other]))
            self.searched += [
                (is_sharp, vectorised([each], parameters, rows, [LEVEL, other, x])) for each in unsolved
            ]

    def __call__(
        self, values: Floats, columns: Sequence[Floats], grid: Floats, scale: Any
    ) -> tuple[Floats, Floats]:
        """The sharp and the gentle ones, (count, rows) and padded with NaN, on the `scale` of the grid."""
        size, levels = len(columns[0]), np.zeros((2, _LEVELS.shape[1] if self.held[1] else 3))
        for k, each in enumerate(self.held):
            if each:
                (shape,) = shape_values([each], self.parameters, values)
                levels[k] = each.law.standard.at_score(_LEVELS[k, : levels.shape[1]], *shape)
        found = {True: [np.empty((0, size))], False: [np.empty((0, size))]}
        for is_sharp, solve in zip(found, self.solved, strict=True):
            for root in map(scale.inverse, solve(values, columns, levels[:, :, None])):
                found[is_sharp].append(np.broadcast_to(root, np.broadcast_shapes(np.shape(root), (1, size))))
        for is_sharp, surface in self.searched:
            found[is_sharp].append(
                _search(surface, values, columns, levels[:, : 1 if is_sharp else None], grid, scale)
            )
        return np.vstack(found[True]), np.vstack(found[False])


def _at_edges(surfaces: Sequence[sp.Expr], x: sp.Symbol, of: Input) -> list[sp.Expr]:
    return [
        each.xreplace({x: edge}) for each in surfaces for edge in of.law.standard.support if edge.is_finite
    ]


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
    size = len(columns[0])
    (heights,) = surface(
        values, [x[:, None, None] for x in columns], [*levels[:, :, None], scale.forward(grid)]
    )
    heights = np.broadcast_to(heights, (size, levels.shape[1], len(grid)))
    row, level, cell = np.nonzero(np.diff(heights > 0))

    def height(at: Floats, own: Ints) -> Floats:
        return surface(values, [x[row[own]] for x in columns], [*levels[:, level[own]], scale.forward(at)])[0]

    zeros = illinois(
        height, grid[cell], grid[cell + 1], heights[row, level, cell], heights[row, level, cell + 1]
    )
    rank = np.arange(len(row)) - np.searchsorted(row, row)
    table = np.full((rank.max(initial=-1) + 1, size), np.nan)
    table[rank, row] = zeros
    return table
