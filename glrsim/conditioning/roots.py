"""Solves output = z for one input in closed form, by undoing the output's operations in turn."""

from dataclasses import dataclass

import sympy as sp

from glrsim.conditioning.branches import Guard
from glrsim.conditioning.rule import tidy
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import Input
from glrsim.distributions.law import Law
from glrsim.distributions.quantiles import is_position
from glrsim.distributions.standard import NORMAL
from glrsim.models.process.observation import OBSERVED
from glrsim.symbolic.arithmetic import loosened
from glrsim.symbolic.nodes import replaced
from glrsim.symbolic.special import Rising
from glrsim.symbolic.switches import Larger, Magnitude, Step

_ANY_VALUE = Input("[any]", Law(FAMILIES["normal"], (sp.S.Zero, sp.S.One)))  # a pivot with no edge
_ONE_TO_ONE = {  # function: (inverse, what must be positive for a value to be in its range)
    sp.log: (sp.exp, None),
    sp.sinh: (sp.asinh, None),
    sp.asinh: (sp.sinh, None),
    sp.atanh: (sp.tanh, None),
    sp.tanh: (sp.atanh, lambda y: 1 - y**2),
    sp.atan: (sp.tan, lambda y: sp.pi**2 / 4 - y**2),
}


@dataclass(frozen=True)
class Root:
    value: sp.Expr  # of the pivot's standard variable
    guards: tuple[Guard, ...]


def invert(output: sp.Expr, pivot: Input) -> tuple[Root, ...] | None:
    """Every root of output = OBSERVED inside the pivot's support, or None if there is no closed form."""
    roots = _undo(_open_in(output, pivot.standard), pivot, OBSERVED, ())
    if roots is None:
        return None
    low, high = pivot.law.standard.support
    inside = []
    for root in roots:
        edges = [root.value - low] * low.is_finite + [high - root.value] * high.is_finite
        edges = [] if is_position(root.value) else edges
        inside.append(Root(root.value, (*root.guards, *(Guard(edge, closed=True) for edge in edges))))
    return tuple(inside)


def solutions(expr: sp.Expr, part: sp.Expr, target: sp.Expr) -> list[sp.Expr] | None:
    """The real values of `part` at which `expr` may equal the target. None if there is no closed form."""
    roots = invert(replaced(expr, {part: _ANY_VALUE.standard}), _ANY_VALUE)
    return None if roots is None else [each.value.xreplace({OBSERVED: target}) for each in roots]


def _open_in(expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
    return loosened(expr, lambda operation: operation.has(x))


def _undo(expr: sp.Expr, pivot: Input, target: sp.Expr, guards: tuple[Guard, ...]) -> list[Root] | None:
    x = pivot.standard
    if expr == x:
        return [Root(target, guards)]
    if expr.is_Add:
        return _undo_sum(expr, pivot, target, guards)
    if expr.is_Mul:
        factor, rest = expr.as_independent(x, as_Add=False)
        rest = sp.powsimp(rest, combine="exp")
        return None if rest.is_Mul else _undo(rest, pivot, target / factor, guards)
    if expr.func is sp.exp:
        exponent = expr.args[0]
        fades = pivot.law.standard is NORMAL and not exponent.diff(x).has(x)
        return _undo(exponent, pivot, sp.log(target), (*guards, Guard(target, fades=fades)))
    if expr.is_Pow:
        return _undo_power(expr.base, expr.exp, pivot, target, guards)
    if isinstance(expr, Rising):
        argument, *others = expr.args[expr.labels :]
        if sp.Tuple(*others).has(x):
            return None
        value, inside, reached = expr.undone(target)
        more = (*map(Guard, inside), *(Guard(tidy(each), closed=True) for each in reached))
        return _undo(argument, pivot, value, (*guards, *more))
    if expr.func in _ONE_TO_ONE:
        inverse, in_range = _ONE_TO_ONE[expr.func]
        guards = (*guards, Guard(in_range(target))) if in_range else guards
        return _undo(expr.args[0], pivot, inverse(target), guards)
    return None


def _undo_sum(expr: sp.Expr, pivot: Input, target: sp.Expr, guards: tuple[Guard, ...]) -> list[Root] | None:
    x = pivot.standard
    shift, rest = expr.as_independent(x, as_Add=True)
    if not rest.is_Add:
        return _undo(rest, pivot, target - shift, guards)
    if not (slope := expr.diff(x)).has(x):
        return [Root((target - expr.xreplace({x: 0})) / slope, guards)]
    factors, shapes = zip(*(term.as_independent(x, as_Add=False) for term in rest.args), strict=True)
    return (
        _undo(shapes[0], pivot, (target - shift) / sp.Add(*factors), guards)
        if len(set(shapes)) == 1
        else None
    )


def _undo_power(
    base: sp.Expr, exponent: sp.Expr, pivot: Input, target: sp.Expr, guards: tuple[Guard, ...]
) -> list[Root] | None:
    x = pivot.standard
    positive = (*guards, Guard(target))
    if not base.has(x):
        return _undo(exponent * sp.log(base), pivot, sp.log(target), positive)
    if exponent.has(x):
        return None
    if exponent == -1:
        return _undo(base, pivot, 1 / target, guards)
    if exponent.is_Integer and exponent % 2:
        size = Larger(Magnitude(target), sp.Float(1e-300)) ** (1 / exponent)
        return _undo(base, pivot, (2 * Step(target) - 1) * size, guards)
    factor, rest = base.as_independent(x, as_Add=False)
    if factor != 1 and rest.as_base_exp()[0] == x and pivot.law.standard.support[0] == 0:
        # (k x^n)^e = k^e x^(n e) for a positive x, as in Chambers, Mallows and Stuck's stable law.
        scaled = target / factor**exponent
        return [Root(scaled ** (1 / (exponent * rest.as_base_exp()[1])), (*guards, Guard(scaled)))]
    size = sp.Pow(target, 1 / exponent)
    keeps_sign = base.func is sp.exp or (base == x and pivot.law.standard.support[0] == 0)
    if keeps_sign or (exponent.is_number and not exponent.is_Integer):
        return _undo(base, pivot, size, positive)
    if not exponent.is_Integer:  # a parameter, which may well be a whole number
        return None
    above, below = (_undo(base, pivot, sign * size, positive) for sign in (1, -1))
    return None if above is None or below is None else above + below


def denominators(expr: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
    """Expressions that change sign at a pole, where the slope need not."""
    expr = _open_in(expr, x)
    odd_powers = [node for node in expr.atoms(sp.Pow) if node.exp.is_negative and node.exp.is_odd]
    found = {node.base for node in odd_powers} | {sp.cos(node.args[0]) for node in expr.atoms(sp.tan)}
    return sorted((part for part in found if part.has(x)), key=sp.default_sort_key)
