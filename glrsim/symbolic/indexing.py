"""A position in a vector, as a part of an expression."""

from typing import Any

import sympy as sp

from glrsim.compile.codegen import Formula
from glrsim.symbolic.switches import Floor, Larger, Magnitude, Select, Smaller


class Index(Formula):
    """Index(n, k) is k for a whole k from 1 to n. Otherwise it is undefined, as is all that it selects."""

    labels = 1

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        length, position = arguments
        return Select(Magnitude(position - Smaller(Larger(Floor(position), 1), length)), sp.nan, position)

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        length, position = arguments
        is_inside = position.is_Number and float(position) in range(1, length + 1)
        return sp.Integer(position) if is_inside else None

    def _eval_derivative(self, wrt: sp.Symbol) -> sp.Expr:
        return sp.S.Zero

    def _sympystr(self, printer: Any) -> str:
        return printer._print(self.args[1])

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return printer._print(self.args[1])
