"""Grids in one variable x between whose points no feature of an expression can hide, by interval arithmetic.

`cases` gives each other symbol a number or a row of them, and a grid serves every column.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats
from glrsim.compile.codegen import vectorised
from glrsim.numerics.roots import bisect
from glrsim.symbolic.enclosures import Enclosure, bisected, enclosures
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.switches import Floor, Switch, switches

Values = Mapping[sp.Symbol, Any]

_STEEPEST = 8  # times its mean slope in a cell; a parabola has 4 around its vertex
_NEGLIGIBLE = 1e-10  # of an integral
_RESOLUTION = 1e-13  # of a position: nearer to a jump, rounding decides the side
_HALVINGS = 100


class TooManyCellsError(Exception):
    """The expression changes too often for the cells allowed."""


def resolved(exprs: Sequence[sp.Expr], x: sp.Symbol, cases: Values, edges: Floats, most: int) -> Floats:
    """The edges, with more wherever a pulse or a ramp is far narrower than its cell. Jumps must be edges."""
    for part in curved_parts(tuple(exprs), x):
        box = {symbol: row[:, None] for symbol, row in _distinct(part, x, cases).items()}
        edges = _refined(edges, resolution_test(part, x, box), most)
    return edges


def crossings(exprs: Sequence[sp.Expr], x: sp.Symbol, cases: Values, edges: Floats, most: int) -> Floats:
    """(2, n), in rising order: the last point before each jump or kink, and the first point after it."""
    found = np.empty((2, 0))
    for switch in switches(sp.Tuple(*exprs), [x]):  # innermost first, so each surface is smooth in a cell
        found = np.hstack([found, _crossings(switch, x, cases, np.union1d(edges, found), most)])
    return np.unique(found, axis=1)


@lru_cache(maxsize=256)
def curved_parts(exprs: tuple[sp.Expr, ...], x: sp.Symbol) -> list[sp.Expr]:
    """Each is judged by its own size, so a pulse counts even on a tall wave or with a factor of 0."""
    nodes = (node for node in nodes_of(sp.Tuple(*exprs), sp.Expr) if node.has(x))
    parts = (node.as_independent(x, as_Add=False)[1] if node.is_Mul else node for node in nodes)
    return [
        part
        for part in dict.fromkeys(parts)
        if not (part.is_Atom or isinstance(part, sp.Add | Switch | Floor))
    ]


def resolution_test(part: sp.Expr, x: sp.Symbol, box: Values) -> Callable[[Enclosure], Bools]:
    """Passes the cells in which it takes an eighth of the width to cross its range, or hardly moves."""
    exprs, area = (part, slope_of(part, x)), np.zeros(1)

    def test(cells: Enclosure) -> Bools:
        nonlocal area
        value, slope = enclosures(exprs, {**box, x: cells})
        with np.errstate(all="ignore"):
            width, change = cells.high - cells.low, value.high - value.low
            least = np.nan_to_num(np.maximum(value.low, -value.high) * width, posinf=0.0)
            area = np.maximum(area, least.max(-1, keepdims=True))  # a lower bound on the integral of its size
            rise = np.maximum(-slope.low, slope.high) * width
            is_steep = np.isinf(rise) | (rise > _STEEPEST * change)
            fails = is_steep & (change * width > _NEGLIGIBLE * area)
        return ~_in_any_case(fails) | has_no_bounds(exprs, x, box, cells, rise)

    return test


def has_no_bounds(
    exprs: Sequence[sp.Expr], x: sp.Symbol, box: Values, cells: Enclosure, size: Floats
) -> Bools:
    """Where a bound's `size` is infinite and no halving would help, as after an overflow."""
    if not (is_infinite := _in_any_case(np.isinf(size))).any():
        return is_infinite
    inside = cells.low + (cells.high - cells.low) / np.e
    narrow = enclosures(exprs, {**box, x: Enclosure(inside, np.nextafter(inside, np.inf))})
    return is_infinite & _in_any_case(sum(np.isinf(end) for each in narrow for end in each))


@lru_cache(maxsize=1024)
def slope_of(expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
    return expr.diff(x)


def _in_any_case(holds: Any) -> Bools:
    return np.asarray(np.atleast_2d(holds).any(0))


def _distinct(expr: sp.Expr, x: sp.Symbol, cases: Values) -> dict[sp.Symbol, Floats]:
    symbols = [symbol for symbol in cases if symbol != x and expr.has(symbol)]
    rows = np.broadcast_arrays(*(np.atleast_1d(cases[symbol]) for symbol in symbols))
    return dict(zip(symbols, np.unique(rows, axis=1), strict=True)) if symbols else {}


def _refined(edges: Floats, is_settled: Callable[[Enclosure], Bools], most: int) -> Floats:
    narrowest = _RESOLUTION * np.median(np.diff(edges))

    def test(cells: Enclosure) -> Bools:
        margin = _RESOLUTION * np.maximum(-cells.low, cells.high)
        inner = Enclosure(cells.low + margin, np.maximum(cells.high - margin, cells.low + margin))
        return (inner.high - inner.low <= narrowest) | is_settled(inner)

    edges, settled = bisected(edges, test, most)
    if not settled.all():
        raise TooManyCellsError
    return edges


def _crossings(switch: Switch | Floor, x: sp.Symbol, cases: Values, edges: Floats, most: int) -> Floats:
    own = _distinct(switch.surface, x, cases)
    box, surface_at = {s: row[:, None] for s, row in own.items()}, vectorised([switch.surface], own, [x])

    def side(surface: Floats) -> Floats:
        return (
            np.floor(np.nan_to_num(surface)) if isinstance(switch, Floor) else np.where(surface > 0, 1.0, 0.0)
        )

    def holds_at_most_one(cells: Enclosure) -> Bools:
        exprs = (switch.surface, slope_of(switch.surface, x))
        value, slope = enclosures(exprs, {**box, x: cells})
        steps, may_turn = side(value.high) - side(value.low), (slope.low < 0) & (slope.high > 0)
        fails = _in_any_case(steps > 1 - may_turn)
        return ~fails | has_no_bounds(exprs, x, box, cells, value.high - value.low)

    grid = _refined(edges, holds_at_most_one, most)
    sides = np.atleast_2d(side(surface_at(list(box.values()), [grid])[0]))
    rows, cells = np.nonzero(sides[:, 1:] != sides[:, :-1])
    low, high, others = grid[cells], grid[cells + 1], [row[rows] for row in own.values()]
    return np.array(
        bisect(lambda x: side(surface_at(others, [x])[0]) != sides[rows, cells], low, high, _HALVINGS)
    )
