"""Special functions that SymPy would write in a form that loses its digits."""

import sympy as sp


class LogGammaHalfStep(sp.Function):
    """log Γ(a + ½) − log Γ(a). For huge `a` the plain difference is rounding, which a fit would climb."""

    is_real = True

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        return sp.loggamma(a + sp.S.Half) - sp.loggamma(a) if a.is_Number and a < 100 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.polygamma(0, self.args[0] + sp.S.Half) - sp.polygamma(0, self.args[0])
