"""Expressions of time: where they jump, and how high they get."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.models.base import Model
from glrsim.numerics.roots import bisect
from glrsim.symbolic.lags import TIME
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.switches import Floor, Step, Switch

_GRID = 2**16  # a piece that is shorter than one step of it may be missed
_HALVINGS = 48


def of_time(exprs: Sequence[sp.Expr], model: Model, values: Floats) -> Callable[[Floats], Floats]:
    evaluate = vectorised(exprs, model.parameter_symbols, [TIME])
    return lambda times: stacked(evaluate(values, [times]), len(times))


def changes(steps: Callable[[Floats], Floats], start: float, end: float) -> Floats:
    """The times from which some line of a function that moves in steps has a new value."""
    grid = np.linspace(start, np.nextafter(end, start), _GRID + 1)
    table = np.nan_to_num(steps(grid))
    low, high = grid[cells := np.flatnonzero((table[:, 1:] != table[:, :-1]).any(0))], grid[cells + 1]
    return bisect(lambda x: (np.nan_to_num(steps(x)) != table[:, cells]).any(0), low, high, _HALVINGS)[1]


def breaks(expr: sp.Expr, model: Model, values: Floats, start: float, end: float) -> Floats:
    """Its jumps and kinks."""
    nodes = [x for x in nodes_of(expr, Switch | Floor) if x.surface.has(TIME)]
    sides = [x if isinstance(x, Floor) else Step(x.surface) for x in nodes]
    return changes(of_time(sides, model, values), start, end) if sides else np.empty(0)


def samples_of(expr: sp.Expr, model: Model, values: Floats, end: float) -> Floats:
    """Its values on an even grid up to the end."""
    return of_time([expr], model, values)((np.arange(_GRID // 4) + 0.5) * (4 * end / _GRID))[0]
