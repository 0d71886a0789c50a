"""Archimedean copulas as frailty models (Marshall and Olkin 1988). A new family is one entry in COPULAS.

With a frailty Y whose Laplace transform is the generator ψ, and independent uniforms U_i, the vector
V_i = ψ(−log(U_i) / Y) follows the copula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats

THETA, X, Y = sp.symbols("theta x y", positive=True)
REACH = 23.0  # in log odds, which leaves out a probability of 1e-10 on either side
_CELLS = 1024
_RELATIVE_STEP = 1e-4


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


def draw_frailty(copula: Copula, theta: float, u: Floats) -> Floats:
    if copula.is_discrete:
        return copula.quantile(u, theta)
    return np.exp(_interpolate(_splines(copula, theta)[0], u))


def frailty_growth(copula: Copula, theta: float, u: Floats) -> Floats:
    """∂log Y/∂θ with u held fixed, for a continuous frailty."""
    return _interpolate(_splines(copula, theta)[1], u)


@lru_cache(maxsize=32)
def _splines(copula: Copula, theta: float) -> tuple[Floats, Floats]:
    """Cubic coefficients, (4, cells), of log Y and ∂log Y/∂θ. The quantile function itself is far slower."""
    from scipy.interpolate import CubicSpline  # slow to import

    u, step = 1 / (1 + np.exp(-np.linspace(-REACH, REACH, _CELLS + 1))), _RELATIVE_STEP * theta
    below, centre, above = (np.log(copula.quantile(u, theta + shift)) for shift in (-step, 0.0, step))
    nodes = np.arange(_CELLS + 1)
    return CubicSpline(nodes, centre).c, CubicSpline(nodes, (above - below) / (2 * step)).c


def _interpolate(coefficients: Floats, u: Floats) -> Floats:
    position = np.clip((np.log(u / (1 - u)) + REACH) * (_CELLS / 2 / REACH), 0, _CELLS - 1e-9)
    cell = position.astype(np.intp)
    position -= cell
    value = coefficients[0].take(cell)
    for row in coefficients[1:]:
        value *= position
        value += row.take(cell)
    return value
