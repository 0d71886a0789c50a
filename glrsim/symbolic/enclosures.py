"""Interval arithmetic (Moore 1966): bounds on an expression over whole boxes, where a grid sees only points.

The bounds may be wider than the true range, the more so the wider the box, and are never narrower but for
rounding. They hold wherever the expression is defined; NaN means that it is defined nowhere in the box.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats
from glrsim.compile.codegen import vectorised
from glrsim.symbolic.arithmetic import Operation
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.special import Log1p, LogNormalCdf, Rising, Sigmoid, Softplus
from glrsim.symbolic.switches import Cliff, CountQuantile, Floor, Larger, Magnitude, Select, Smaller, Step

_MONOTONE = {  # in every argument, over these domains
    **dict.fromkeys([sp.exp, sp.sinh, sp.tanh, sp.atan, sp.asinh, sp.erf, sp.erfc], (-np.inf, np.inf)),
    **dict.fromkeys([Step, Floor, Cliff, Larger, Smaller, sp.sign], (-np.inf, np.inf)),
    **dict.fromkeys([LogNormalCdf, Sigmoid, Softplus], (-np.inf, np.inf)),
    **dict.fromkeys([sp.asin, sp.acos, sp.atanh], (-1.0, 1.0)),
    sp.log: (0.0, np.inf),
    Log1p: (-1.0, np.inf),
}


class Enclosure(NamedTuple):
    """Numbers, or arrays that broadcast: one element for each box."""

    low: Any
    high: Any

    def holds(self, value: Any) -> Bools:
        return (self.low <= value) & (value <= self.high)


def enclosures(exprs: Sequence[sp.Expr], box: Mapping[sp.Symbol, Any]) -> list[Enclosure]:
    """`box` gives every symbol an `Enclosure`, or else its value. Ends may be infinite."""
    known: dict[sp.Expr, Enclosure] = {}
    with np.errstate(all="ignore"):
        for node in nodes_of(sp.Tuple(*exprs), sp.Expr):
            if node.is_Atom:
                value = box[node] if node.is_Symbol else float(node)
                ends = value if isinstance(value, Enclosure) else (value, value)
                known[node] = Enclosure(*(np.asarray(end, dtype=float) for end in ends))
            else:
                known[node] = _enclosed(node, [known[part] for part in node.args])
    return [known[sp.S(expr)] for expr in exprs]


def may_be_undefined(expr: sp.Expr, x: sp.Symbol) -> bool:
    """Whether it may have a gap, a pole or a jump in x, over which an enclosure of its slope says nothing."""
    whole = (sp.Add, sp.Mul, sp.exp, sp.sin, sp.cos, sp.tanh, sp.sinh, sp.cosh, sp.atan, sp.asinh, sp.erf)
    return not all(
        node.is_Atom or isinstance(node, whole) or (node.is_Pow and node.exp.is_Integer and node.exp > 0)
        for node in nodes_of(expr, sp.Expr)
        if node.has(x)
    )


def bisected(edges: Floats, is_settled: Callable[[Enclosure], Bools], most: int) -> tuple[Floats, Bools]:
    """Halves the cells between finite edges until each is settled, or there would be over `most` cells.

    Returns the new edges and which cells are settled. One that floating point cannot halve stays unsettled.
    """
    low, high = edges[:-1], edges[1:]
    starts, verdicts, count = [], [], len(low)
    while len(low):
        settled = np.broadcast_to(is_settled(Enclosure(low, high)), low.shape)
        middle = low / 2 + high / 2
        halved = ~settled & (low < middle) & (middle < high)
        count += int(halved.sum())
        halved &= count <= most
        starts.append(low[~halved])
        verdicts.append(settled[~halved])
        low, high = np.r_[low[halved], middle[halved]], np.r_[middle[halved], high[halved]]
    order = np.argsort(low := np.concatenate(starts))
    return np.r_[low[order], edges[-1]], np.concatenate(verdicts)[order]


def _enclosed(node: sp.Expr, parts: list[Enclosure]) -> Enclosure:
    if isinstance(node, Operation):
        names = sp.symbols(f"a:{len(parts)}", real=True)
        (wide,) = enclosures([type(node).algebra(*names)], dict(zip(names, parts, strict=True)))
        is_point = reduce(np.logical_and, (part.low == part.high for part in parts))
        exact = node.value(*(part.low for part in parts))
        return Enclosure(*(np.where(is_point, exact, end) for end in wide))
    if node.is_Add:
        return Enclosure(*map(sum, zip(*parts, strict=True)))
    if node.is_Mul:
        return reduce(_product, parts)
    if node.is_Pow:
        return _power(*parts)
    if isinstance(node, Select):
        surface, above, below = parts
        ends = [np.where(surface.high > 0, end, np.nan) for end in above]
        return _hull(*ends, *(np.where(surface.low <= 0, end, np.nan) for end in below))
    if node.func in (Magnitude, sp.Abs):
        return _magnitude(parts[0])
    if node.func is sp.cosh:
        return Enclosure(*map(np.cosh, _magnitude(parts[0])))
    if node.func in (sp.sin, sp.cos):
        return _wave(parts[0], *((np.sin, np.pi / 2) if node.func is sp.sin else (np.cos, 0.0)))
    if node.func in _MONOTONE:
        parts = [_within(part, *_MONOTONE[node.func]) for part in parts]
        return _hull(*(_at(node, ends) for ends in zip(*parts, strict=True)))
    return _otherwise(node, parts)


def _otherwise(node: sp.Expr, parts: list[Enclosure]) -> Enclosure:
    """A function that is monotone in some boxes, or is known only where all its arguments are points."""
    moving = [part.low != part.high for part in parts]
    if node.func is sp.tan:
        moving[0] = _reaches(parts[0], np.pi / 2, np.pi)
    elif node.func is sp.loggamma:
        moving[0] = moving[0] & (parts[0].low < 2)
    elif isinstance(node, Rising | CountQuantile):
        moving[getattr(node, "labels", 0)] = False
    low, high = (_at(node, ends) for ends in zip(*parts, strict=True))
    is_open = reduce(np.logical_or, moving)
    least = 0.0 if isinstance(node, CountQuantile) else -np.inf
    return Enclosure(
        np.where(is_open | np.isnan(low), least, low), np.where(is_open | np.isnan(high), np.inf, high)
    )


def _at(node: sp.Expr, arguments: Sequence[Floats]) -> Floats:
    names = sp.symbols(f"a:{len(arguments)}", real=True)
    general = node.func(*(part if part.is_Integer else x for part, x in zip(node.args, names, strict=True)))
    return np.asarray(vectorised([general], (), names)((), arguments)[0], dtype=float)


def _hull(*values: Floats) -> Enclosure:
    return Enclosure(reduce(np.fmin, values), reduce(np.fmax, values))


def _within(x: Enclosure, least: float, most: float) -> Enclosure:
    is_defined = (x.high >= least) & (x.low <= most)
    return Enclosure(*(np.where(is_defined, np.clip(end, least, most), np.nan) for end in x))


def _product(x: Enclosure, y: Enclosure) -> Enclosure:
    # An infinite end is never reached, so 0 times it is 0.
    return _hull(*(np.where((a == 0) | (b == 0), 0.0, a * b) for a in x for b in y))


def _magnitude(x: Enclosure) -> Enclosure:
    return Enclosure(np.maximum(np.maximum(x.low, -x.high), 0.0), np.maximum(-x.low, x.high))


def _power(base: Enclosure, exponent: Enclosure) -> Enclosure:
    """The hull over the base's positive part and, where an exponent may be whole, its negative part."""

    def corners(x: Enclosure) -> list[Floats]:
        return [np.abs(a) ** b for a in _within(x, 0.0, np.inf) for b in exponent]

    mirrored = corners(Enclosure(-base.high, np.where(base.low < 0, -base.low, np.nan)))
    signed = [
        np.where(_reaches(exponent, parity, 2.0) & (base.low < 0), sign * each, np.nan)
        for parity, sign in ((0.0, 1), (1.0, -1))
        for each in mirrored
    ]
    positive = Enclosure(base.low, np.where((base.high > 0) | (base.low == 0), base.high, np.nan))
    return _hull(*corners(positive), *signed)


def _reaches(x: Enclosure, phase: float, period: float) -> Bools:
    return np.ceil((x.low - phase) / period) <= np.floor((x.high - phase) / period)


def _wave(x: Enclosure, function: Callable[[Floats], Floats], crest: float) -> Enclosure:
    low, high = _hull(function(x.low), function(x.high))
    return Enclosure(
        np.where(_reaches(x, crest + np.pi, 2 * np.pi), -1.0, low),
        np.where(_reaches(x, crest, 2 * np.pi), 1.0, high),
    )
