"""Splits an expression at its switches, into branches that each hold under their own guards."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import sympy as sp

from glrsim.distributions.inputs import Input
from glrsim.models.process.observation import OBSERVED
from glrsim.symbolic.switches import Select, Switch, take_side

MAX_BRANCHES = 64  # each is derived and evaluated apart


Solved = TypeVar("Solved")


@dataclass(frozen=True)
class Guard:
    """Holds where `surface` is positive."""

    surface: sp.Expr
    closed: bool = False  # or zero
    fades: bool = False  # no density jumps across the surface, as when it dies out smoothly there

    @property
    def edge(self) -> sp.Expr:
        """The surface without the scale factors and powers, which cannot move its zero."""
        return _sign_part(self.surface)

    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> "Guard":
        return replace(self, surface=self.surface.xreplace(values))


def _sign_part(surface: sp.Expr) -> sp.Expr:
    if surface.is_Mul:
        return sp.Mul(*(_sign_part(factor) for factor in surface.args if factor.has(OBSERVED)))
    return _sign_part(surface.base) if surface.is_Pow else surface


def where(guards: Sequence[Guard], value: sp.Expr, otherwise: sp.Expr = sp.S.Zero) -> sp.Expr:
    """`value` where all the guards hold. Elsewhere it may be undefined, as may later guards."""
    for guard in reversed(guards):
        value = (
            Select(-guard.surface, otherwise, value)
            if guard.closed
            else Select(guard.surface, value, otherwise)
        )
    return value


@dataclass(frozen=True)
class Branch:
    """What an expression equals where all the guards hold."""

    expr: sp.Expr
    guards: tuple[Guard, ...] = ()


def split(
    branch: Branch, solve: Callable[[Branch], Sequence[Solved] | Switch], dense: Collection[sp.Symbol]
) -> Iterator[Solved]:
    """`solve` gives what it makes of a branch, or a switch in its way, on both sides of which it is tried.

    `dense` are the variables that have a density.
    """
    found = solve(branch)
    if not isinstance(found, Switch):
        yield from found
        return
    for guard in (Guard(found.surface), Guard(-found.surface, closed=True)):
        yield from split(Branch(given(branch.expr, guard, dense), (*branch.guards, guard)), solve, dense)


def given(expr: sp.Expr, guard: Guard, dense: Collection[sp.Symbol]) -> sp.Expr:
    """Where the guard holds. A surface that none of the `dense` variables moves may be exactly 0."""
    if not guard.closed:
        return take_side(expr, guard.surface, True)
    may_tie = not any(guard.surface.diff(x) != 0 for x in guard.surface.free_symbols & set(dense))
    return take_side(expr, -guard.surface, False, may_tie)


def continuous_standards(inputs: Iterable[Input]) -> list[sp.Symbol]:
    return [each.standard for each in inputs if each.law.standard.is_continuous]
