"""Special functions that SymPy would write in a form that loses its digits."""

from collections.abc import Callable

import sympy as sp

SPECIAL_FUNCTIONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {}


class LogGammaHalfStep(sp.Function):
    """log Γ(a + ½) − log Γ(a). For huge `a` the plain difference is rounding, which a fit would climb."""

    is_real = True

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        return sp.loggamma(a + sp.S.Half) - sp.loggamma(a) if a.is_Number and a < 100 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.polygamma(0, self.args[0] + sp.S.Half) - sp.polygamma(0, self.args[0])


class LogBeta(sp.Function):
    """log B(a, b), which keeps its digits for a huge `b`."""

    is_real = True

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b) if a.is_Number and b.is_Number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.polygamma(0, self.args[argindex - 1]) - sp.polygamma(0, sp.Add(*self.args))
