"""The probability that flows across a jump as a parameter moves it.

Where the jump's surface g(x, θ) is 0, solved for one pivot input as x*, it flows at the rate

    Σ_roots f(x*) (∂g/∂θ) / |∂g/∂x|,   all at x*.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from glrsim.conditioning.branches import Branch, Guard, split, where
from glrsim.conditioning.roots import Root, invert
from glrsim.conditioning.rule import Variable
from glrsim.models.process.observation import OBSERVED
from glrsim.symbolic.nodes import nodes_of, replaced
from glrsim.symbolic.switches import Magnitude, Switch, switches, take_side


class UnsolvedError(Exception):
    """A branch of a surface has no pivot."""


@dataclass(frozen=True)
class Crossing:
    """One root of one smooth branch of a jump's surface."""

    surface: sp.Expr
    branch: Branch
    pivot: Variable
    root: Root
    gates: tuple[Guard, ...] = ()  # further conditions for the root to exist

    @property
    def at_root(self) -> dict[sp.Symbol, sp.Expr]:
        return {self.pivot.symbol: self.root.value}

    @property
    def slope(self) -> sp.Expr:
        return self.branch.expr.diff(self.pivot.symbol)

    @property
    def fixed_guards(self) -> list[Guard]:
        """Those of the branch that the pivot does not move."""
        return [each for each in self.branch.guards if not each.surface.has(self.pivot.symbol)]

    @property
    def kinks(self) -> list[Guard]:
        return [each for each in self.branch.guards if each.surface.has(self.pivot.symbol)]

    @property
    def exists(self) -> list[Guard]:
        """Where there is a root, whether or not it lies on the branch."""
        density = Guard(sp.exp(self.pivot.log_density)).at(self.at_root)
        return [*self.fixed_guards, *self.gates, *self.root.guards, density]

    def where_crossed(self, value: sp.Expr, otherwise: sp.Expr = sp.S.Zero) -> sp.Expr:
        """`value` at the root. The kinks come last, as they are undefined where there is no root."""
        guards = [*self.exists, *(each.at(self.at_root) for each in self.kinks)]
        return where(guards, replaced(sp.S(value), self.at_root), otherwise)

    def rate(self, mover: sp.Symbol) -> sp.Expr:
        return sp.exp(self.pivot.log_density) * self.branch.expr.diff(mover) / Magnitude(self.slope)

    def beside(self, expr: sp.Expr, positive: bool) -> sp.Expr:
        """`expr` on one side of the jump, at the root."""
        return take_side(expr, self.surface, positive).xreplace(self.at_root)


def crossings(
    surface: sp.Expr, options: Sequence[Variable], is_crossed: Callable[[sp.Expr], bool]
) -> Iterator[list[Crossing]]:
    """Those of each branch that `is_crossed`, by the first option that serves. Raises UnsolvedError."""

    def solve(branch: Branch) -> list[list[Crossing]] | Switch:
        if not is_crossed(branch.expr):
            return []
        in_the_way: list[sp.Expr] = []
        for pivot in (each for each in options if moves_with(branch.expr, each.symbol)):
            obstacles = [
                *switches(branch.expr, [pivot.symbol]),
                *nodes_of(branch.expr.diff(pivot.symbol), Switch),
            ]
            if not obstacles and (roots := _roots(branch.expr, pivot)) is not None:
                found = [Crossing(surface, branch, pivot, root) for root in _at_zero(roots)]
                # With no root in this pivot, another factor may still change sign.
                if found or not is_crossed(branch.expr.as_independent(pivot.symbol, as_Add=False)[0]):
                    return [found]
            in_the_way += [node.surface for node in obstacles]
        # The outermost first, so that a maximum of n inputs gives n branches.
        for node in reversed(nodes_of(branch.expr, Switch)):
            if node.surface in in_the_way:
                return node
        raise UnsolvedError

    return split(Branch(surface), solve, [each.symbol for each in options])


def _roots(expr: sp.Expr, pivot: Variable) -> Sequence[Root] | None:
    """A parabola is solved with its square completed."""
    if (roots := invert(expr, pivot.input)) is not None:
        return roots
    x = pivot.symbol
    if (bend := expr.diff(x, 2)).has(x) or bend == 0:
        return None
    height, slope = (replaced(each, {x: sp.S.Zero}) for each in (expr, expr.diff(x)))
    return invert(bend / 2 * (x + slope / bend) ** 2 + height - slope**2 / bend / 2, pivot.input)


def _at_zero(roots: Sequence[Root]) -> Iterator[Root]:
    zero = {OBSERVED: sp.S.Zero}
    for root in roots:
        if not (value := root.value.xreplace(zero)).has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
            yield Root(value, tuple(each.at(zero) for each in root.guards))


@lru_cache(maxsize=4096)
def moves_with(expr: sp.Expr, mover: sp.Symbol) -> bool:
    """Whether the derivative that holds almost everywhere is not 0."""
    return expr.has(mover) and expr.diff(mover) != 0
