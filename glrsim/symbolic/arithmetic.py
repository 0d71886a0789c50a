"""Arithmetic that keeps the order and the rounding in which it was written.

SymPy turns k / 10 into 0.1 k and reorders sums, and the compiler does more of the same. That moves a value by
its last digit, which is harmless until a comparison or a floor finds it on the wrong side of a tie. So what
feeds a jump is built of `Operation`s, which neither can see into, unless it has a density and so has no ties.
"""

import math
import operator
from collections.abc import Callable, Collection
from fractions import Fraction
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import sympy as sp

from glrsim.symbolic.switches import Floor, Magnitude, Select, Step, Switch

ELEMENTARY = (np.exp, np.expm1, np.log, np.log1p, np.log2, np.log10, np.sqrt, np.sin, np.cos, np.tan)
UFUNCS = (np.add, np.multiply, np.divide, np.power, np.floor_divide, np.remainder, *ELEMENTARY)


class Operation(sp.Function):
    """One operation of IEEE arithmetic, applied from left to right."""

    is_real = True
    ufunc: ClassVar[np.ufunc]
    algebra: ClassVar[Callable[..., sp.Expr]]

    @property
    def algebraic(self) -> sp.Expr:
        """The same but for rounding, in a form that SymPy can rearrange."""
        return type(self).algebra(*self.args)

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        is_known = all(each.is_Number for each in arguments)
        return decimal(float(cls.value(*map(float, arguments)))) if is_known else None

    @classmethod
    def value(cls, first: Any, *rest: Any) -> Any:
        with np.errstate(all="ignore"):
            return reduce(cls.ufunc, rest, first) if rest else cls.ufunc(first)

    def _eval_derivative(self, wrt: sp.Symbol) -> sp.Expr:
        return self.algebraic.diff(wrt)


class Addition(Operation):
    ufunc, algebra = np.add, sp.Add


class Multiplication(Operation):
    ufunc, algebra = np.multiply, sp.Mul


class Quotient(Operation):
    ufunc, algebra = np.divide, operator.truediv


class Power(Operation):
    ufunc, algebra = np.power, operator.pow


class WholeQuotient(Operation):
    """It stands inside a Floor only, where it rounds as the remainder does."""

    ufunc, algebra = np.floor_divide, operator.truediv


class Remainder(Operation):
    """Of (x, y, floor(x / y)). The last is there so that the jumps show."""

    ufunc = np.remainder

    @staticmethod
    def algebra(x: sp.Expr, y: sp.Expr, whole: sp.Expr) -> sp.Expr:
        return x - y * whole

    @classmethod
    def value(cls, first: Any, *rest: Any) -> Any:
        return super().value(first, rest[0])

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        x, y, whole = arguments
        return super().eval(*arguments) if whole == Floor(WholeQuotient(x, y)) else cls.algebra(x, y, whole)


def remainder(x: sp.Expr, y: sp.Expr) -> sp.Expr:
    return Remainder(x, y, Floor(WholeQuotient(x, y)))


def elementary(ufunc: np.ufunc, algebra: Callable[[sp.Expr], sp.Expr]) -> type[Operation]:
    """The operation of one argument. It joins this module's names, where pickle looks for it."""
    name, members = ufunc.__name__.title(), {"ufunc": ufunc, "algebra": staticmethod(algebra)}
    globals()[name] = type(name, (Operation,), {**members, "__module__": __name__})
    return globals()[name]


def decimal(value: float) -> sp.Expr:
    """The shortest decimal that rounds to the value, so that decimals compare as their doubles do."""
    return sp.Rational(*Fraction(repr(value)).as_integer_ratio()) if math.isfinite(value) else sp.S(value)


class Densities:
    """Tells which expressions have a density, from the symbols that have one and those that are counts."""

    def __init__(self, continuous: Collection[sp.Symbol], discrete: Collection[sp.Symbol]) -> None:
        self.known: dict[sp.Basic, bool] = dict.fromkeys(continuous, True)
        self.discrete = discrete

    def __call__(self, expr: sp.Basic) -> bool:
        if expr not in self.known:
            self.known[expr] = self._has_density(expr)
        return self.known[expr]

    def _has_density(self, expr: sp.Basic) -> bool:
        if isinstance(expr, Switch):
            return all(map(self, expr.args[isinstance(expr, Select) :])) and not isinstance(expr, Step)
        if isinstance(expr, Floor) or not any(map(self, expr.args)):
            return False
        is_product = expr.is_Mul or expr.is_Pow or isinstance(expr, Multiplication | Quotient | Power)
        return not is_product or all(self(part) or not self._may_vanish(part) for part in expr.args)

    def _may_vanish(self, factor: sp.Basic) -> bool:
        """Whether it may be 0 with positive probability, at ordinary values of the parameters."""
        if factor.is_Atom:
            return factor == 0 or factor in self.discrete
        if factor.is_Add or isinstance(factor, Addition):
            return all(term.is_number or self._may_vanish(term) for term in factor.args)
        parts = factor.args[isinstance(factor, Select) :]
        return isinstance(factor, Step | Floor) or (
            factor.func is not sp.exp and any(map(self._may_vanish, parts))
        )


def loosened(expr: sp.Basic, wanted: Callable[[Operation], bool] = bool) -> Any:
    """With the `wanted` operations, by default all, in their algebraic form."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            parts = tuple(map(visit, node.args))
            new = node if parts == node.args else node.func(*parts)
            is_wanted = isinstance(new, Operation) and wanted(new)
            done[node] = new.algebraic.replace(sp.Abs, Magnitude) if is_wanted else new
        return done[node]

    return visit(expr)
