"""Functions with a jump or a kink.

Their derivatives are those that hold almost everywhere, with no delta terms. Every estimator must
therefore look at an expression's switches before it trusts a derivative.
"""

from collections.abc import Iterable
from typing import ClassVar

import sympy as sp


class Switch(sp.Function):
    """Equal to `above` where `surface` is positive, and to `below` elsewhere."""

    jumps: ClassVar[bool] = False
    is_real = True

    @staticmethod
    def parts(*args: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """(surface, above, below)."""
        raise NotImplementedError

    @property
    def surface(self) -> sp.Expr:
        return self.parts(*self.args)[0]

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        surface, above, below = cls.parts(*args)
        if above == below:
            return above
        # A switch has no known sign, and SymPy is slow to find that out.
        terms = sp.Add.make_args(surface)
        if terms[0] in (sp.oo, -sp.oo) or not any(isinstance(x.as_coeff_Mul()[1], Switch) for x in terms):
            if surface.is_extended_positive:
                return above
            if surface.is_extended_nonpositive:
                return below
        if cls.jumps and (is_above := _without_ties(surface)) is not None:
            if (above, below) == (1, 0):
                return is_above
            return Select(is_above.surface if isinstance(is_above, Step) else is_above, above, below)
        return None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        surface, above, below = self.parts(*self.args)
        return Select(surface, above.diff(symbol), below.diff(symbol))


class Step(Switch):
    """1 where the argument is positive, else 0."""

    jumps = True

    @staticmethod
    def parts(*args: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        return args[0], sp.S.One, sp.S.Zero


class Select(Switch):
    """Select(u, a, b) is a where u is positive, else b. The side not taken may be undefined."""

    jumps = True

    @staticmethod
    def parts(*args: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        return args[0], args[1], args[2]


class Larger(Switch):
    @staticmethod
    def parts(*args: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        return args[0] - args[1], args[0], args[1]


class Smaller(Switch):
    @staticmethod
    def parts(*args: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        return args[1] - args[0], args[0], args[1]


class Magnitude(Switch):
    @staticmethod
    def parts(*args: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        return args[0], args[0], -args[0]


class Floor(sp.Function):
    """Jumps wherever `surface` is a whole number, so it has no two sides to split into."""

    jumps = True
    is_real = True

    @property
    def surface(self) -> sp.Expr:
        return self.args[0]

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return sp.floor(argument) if argument.is_Number else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class CountQuantile(Floor):
    """Of (u, a, b): the u-quantile of the law on 0, 1, … with P(k) / P(k − 1) = a + b / k (Panjer 1981)."""

    nargs = 3

    @property
    def surface(self) -> sp.Expr:
        """It stands for all that can move a step, and has no meaning as a number."""
        return sp.Add(*(sp.exp(sp.Rational(k, k + 1)) * each for k, each in enumerate(self.args)))

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> None:  # type: ignore[override]
        return None


class CountWithin(CountQuantile):
    """Of (u, a, b, low, high): the same, given a count from `low` to `high`."""

    nargs = 5


class Cliff(Floor):
    """Always 0. It marks a jump that no switch shows, such as a pole, at some level of its argument."""

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if argument.is_number else None


def _without_ties(surface: sp.Expr) -> sp.Expr | None:
    """Step(surface), if that compares a switch with one of its own sides, as in min(demand, stock) < stock.

    The two are then equal with positive probability, and rounding must not decide between them.
    """
    for term in surface.args if surface.is_Add else ():
        factor, node = term.as_coeff_Mul()
        if isinstance(node, Switch) and _has_side(node, tied := (term - surface) / factor):
            condition, above, below = node.parts(*node.args)
            steps = [Step(factor * (side - tied)) for side in (above, below)]
            if not isinstance(node, Larger | Smaller):
                return Select(condition, *steps)
            is_either = isinstance(node, Larger) == bool(factor > 0)
            return 1 - (1 - steps[0]) * (1 - steps[1]) if is_either else steps[0] * steps[1]
    return None


def _has_side(expr: sp.Expr, side: sp.Expr) -> bool:
    if side.is_number:  # which no rounding changes
        return False
    sides = expr.parts(*expr.args)[1:] if isinstance(expr, Switch) else ()
    return any(each == side or _has_side(each, side) for each in sides)


def switches(expr: sp.Expr, moved_by: Iterable[sp.Symbol]) -> list[Switch | Floor]:
    """The switches whose surface holds one of the symbols, innermost first, in a fixed order."""
    symbols = set(moved_by)
    found = (node for node in sp.postorder_traversal(expr) if isinstance(node, Switch | Floor))
    return [node for node in dict.fromkeys(found) if node.surface.free_symbols & symbols]


def take_side(expr: sp.Expr, surface: sp.Expr, positive: bool, may_tie: bool = False) -> sp.Expr:
    """`expr` on one side of a surface. If it `may_tie`, being not positive does not make it negative."""
    # SymPy's own `replace` skips a node that has become equal to its argument.
    if not expr.has(Switch):
        return expr
    expr = expr.func(*(take_side(part, surface, positive, may_tie) for part in expr.args))
    while isinstance(expr, Switch) and expr.surface in (surface, -surface):
        own_surface, above, below = expr.parts(*expr.args)
        if may_tie and not positive and expr.jumps and own_surface != surface:
            break
        expr = above if (own_surface == surface) == positive else below
    return expr


def jump_surfaces(exprs: Iterable[sp.Expr], moved_by: Iterable[sp.Symbol] | None = None) -> list[sp.Expr]:
    """Of the switches that may jump: all, or those whose surface holds one of the symbols."""
    whole = sp.Tuple(*exprs)
    nodes = switches(whole, whole.free_symbols if moved_by is None else moved_by)
    return [node.surface for node in nodes if node.jumps]
