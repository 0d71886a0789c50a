"""Archimedean copulas as frailty models (Marshall and Olkin 1988). A new family is one entry in COPULAS.

With a frailty Y whose Laplace transform is the generator ψ, and independent uniforms U_i, the vector
V_i = ψ(−log(U_i) / Y) follows the copula.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats

THETA, X, Y = sp.symbols("theta x y", positive=True)


@dataclass(frozen=True)
class Copula:
    name: str
    bounds: tuple[float, float]  # of θ, both included
    generator: sp.Expr  # ψ(X)
    hazard: sp.Expr  # ψ^-1(exp(−X))
    log_density: sp.Expr  # of the frailty Y, or its log probability
    quantile: Callable[[Floats, float], Floats]  # of the frailty, given θ
    jump_rate: sp.Expr | None = None  # for a frailty on 1, 2, …: ∂P(frailty > Y)/∂θ over P(frailty = Y)

    @property
    def is_discrete(self) -> bool:
        return self.jump_rate is not None

    def allows(self, theta: float) -> bool:
        return self.bounds[0] <= theta <= self.bounds[1]


def _gamma_quantile(u: Floats, theta: float) -> Floats:
    return special.gammaincinv(1 / theta, u)


def _geometric_quantile(u: Floats, theta: float) -> Floats:
    return 1 + np.floor(np.log1p(-u) / np.log(theta)) if theta else np.ones_like(u)


CLAYTON = Copula(
    name="clayton",
    bounds=(1e-4, 30.0),  # beyond these, floating point cannot hold the frailty
    generator=(1 + X) ** (-1 / THETA),
    hazard=sp.exp(THETA * X) - 1,
    log_density=(1 / THETA - 1) * sp.log(Y) - Y - sp.loggamma(1 / THETA),
    quantile=_gamma_quantile,
)
ALI_MIKHAIL_HAQ = Copula(
    name="amh",
    bounds=(0.0, 0.9999),
    generator=(1 - THETA) / (sp.exp(X) - THETA),
    hazard=X + sp.log(1 - THETA + THETA * sp.exp(-X)),
    log_density=sp.log(1 - THETA) + (Y - 1) * sp.log(THETA),
    quantile=_geometric_quantile,
    jump_rate=Y / (1 - THETA),
)

COPULAS = {copula.name: copula for copula in (CLAYTON, ALI_MIKHAIL_HAQ)}
