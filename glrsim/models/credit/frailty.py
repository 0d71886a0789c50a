"""A frailty and its derivative in θ, as functions of one uniform number."""

from functools import lru_cache

import numpy as np

from glrsim.arrays import Floats
from glrsim.models.credit.copulas import Copula

REACH = 23.0  # in log odds, which leaves out a probability of 1e-10 on either side
_CELLS = 1024
_RELATIVE_STEP = 1e-4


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
