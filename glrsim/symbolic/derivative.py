"""The forward derivative, in which a part that occurs many times is derived once."""

from collections.abc import Mapping

import sympy as sp

from glrsim.symbolic.switches import Floor, Select, Switch


class Rates:
    """The derivative of any expression, from those of its symbols. Other symbols stand still."""

    def __init__(self, speeds: Mapping[sp.Expr, sp.Expr]) -> None:
        self.known = dict(speeds)

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        if expr not in self.known:
            self.known[expr] = self._derived(expr)
        return self.known[expr]

    def given(self, name: sp.Symbol, speed: sp.Expr) -> "Rates":
        """For a symbol that nothing derived so far holds."""
        return Rates({**self.known, name: speed})

    def _derived(self, expr: sp.Expr) -> sp.Expr:
        if not expr.args or isinstance(expr, Floor):
            return sp.S.Zero
        if isinstance(expr, Switch):  # side by side, so that what cancels on both sides is seen to
            surface, above, below = expr.parts(*expr.args)
            return Select(surface, self(above), self(below))
        moving = [(k, rate) for k, part in enumerate(expr.args) if (rate := self(part)) != 0]
        return sp.Add(*(rate * _slope(expr, k) for k, rate in moving))


def _slope(expr: sp.Expr, k: int) -> sp.Expr:
    """In the k-th argument."""
    before, own, after = expr.args[:k], expr.args[k], expr.args[k + 1 :]
    if expr.is_Add:
        return sp.S.One
    if expr.is_Mul:
        return sp.Mul(*before, *after)
    if expr.is_Pow and k == 0:
        return expr.exp * own ** (expr.exp - 1)
    x = sp.Dummy(real=True)
    return expr.func(*before, x, *after).diff(x).xreplace({x: own})
