"""The standard variables that every input is a transform of.

Their supports are fixed, and only a shape (gamma, beta, Student's t, Poisson) stays in their densities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.model.special import LogGammaHalfStep

_BELOW_ONE = np.nextafter(1.0, 0.0)
_ABOVE_ZERO = float(np.finfo(float).tiny)
_TABLE_DEVIATIONS = 12


@dataclass(frozen=True, eq=False)
class Standard:
    """Each function takes the shape's values after the arguments named here."""

    letter: str
    support: tuple[sp.Expr, sp.Expr]
    log_density: Callable[..., sp.Expr]  # (x)
    draw: Callable[..., Floats]  # (generator, size)
    at_score: Callable[..., Floats]  # (s): the quantile at Φ(s), which stays accurate in both tails
    is_continuous: bool = True
    cdf: Callable[..., Floats] | None = None  # (x) in the support, for a continuous variable
    survival: Callable[..., Floats] | None = None  # 1 − cdf, with all its digits
    quantile: Callable[[Floats], Floats] | None = None  # where that is cheaper than `at_score`
    # Source that draws `s` from `key` with `kernel_draws`. It may also set `rest` to 1 − s, unrounded.
    in_kernel: str = ""

    def at_uniform(self, uniform: Floats, *shape: float) -> Floats:
        """The quantile function."""
        return self.quantile(uniform) if self.quantile else self.at_score(special.ndtri(uniform), *shape)


def _by_tails(score: Floats, lower: Callable[[Floats], Floats], upper: Callable[[Floats], Floats]) -> Floats:
    tail, low = special.ndtr(-np.abs(score)), score < 0
    values = np.empty_like(tail)
    values[low], values[~low] = lower(tail[low]), upper(tail[~low])
    return values


def _gamma_at(score: Floats, k: float) -> Floats:
    values = _by_tails(score, lambda p: special.gammaincinv(k, p), lambda p: special.gammainccinv(k, p))
    return np.maximum(values, _ABOVE_ZERO)


def _beta_at(score: Floats, a: float, b: float) -> Floats:
    values = _by_tails(score, lambda p: special.betaincinv(a, b, p), lambda p: special.betainccinv(a, b, p))
    return np.clip(values, _ABOVE_ZERO, _BELOW_ONE)


def _poisson_at(score: Floats, mean: float) -> Floats:
    """By a table of the normal scores at which the count goes up."""
    if not 0 < mean < np.inf:
        return np.full_like(score, np.nan)
    reach = _TABLE_DEVIATIONS * np.sqrt(mean)
    counts = np.arange(max(np.floor(mean - reach), 0), mean + reach + _TABLE_DEVIATIONS**2 / 2)
    below, above = special.pdtr(counts, mean), special.pdtrc(counts, mean)
    steps = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    return counts[0] + np.searchsorted(steps, score)


def _student_log_density(x: sp.Expr, df: sp.Expr) -> sp.Expr:
    constant = LogGammaHalfStep(df / 2) - sp.log(df * sp.pi) / 2
    return constant - (df + 1) / 2 * sp.log(1 + x**2 / df)


NORMAL = Standard(
    "N",
    (-sp.oo, sp.oo),
    lambda x: -(x**2) / 2 - sp.log(2 * sp.pi) / 2,
    lambda generator, size: generator.standard_normal(size),
    lambda score: score,
    cdf=special.ndtr,
    in_kernel="s = normal(key, np.int64(0))",
)
EXPONENTIAL = Standard(
    "E",
    (sp.S.Zero, sp.oo),
    lambda x: -x,
    lambda generator, size: generator.standard_exponential(size),
    lambda score: -special.log_ndtr(-score),
    cdf=lambda x: -np.expm1(-np.maximum(x, 0.0)),
    quantile=lambda u: -np.log1p(-u),
    in_kernel="s = -math.log(uniform(key, 0))",
)
UNIFORM = Standard(
    "U",
    (sp.S.Zero, sp.S.One),
    lambda x: sp.S.Zero,
    lambda generator, size: generator.random(size),
    lambda score: np.minimum(special.ndtr(score), _BELOW_ONE),
    cdf=lambda x: x,
    quantile=lambda u: u,
    in_kernel="s = uniform(key, 0)",
)
GAMMA = Standard(
    "G",
    (sp.S.Zero, sp.oo),
    lambda x, k: (k - 1) * sp.log(x) - x - sp.loggamma(k),
    lambda generator, size, k: generator.standard_gamma(k, size),
    _gamma_at,
    cdf=lambda x, k: special.gammainc(k, x),
    in_kernel="s = gamma(key, {0})",
)
BETA = Standard(
    "B",
    (sp.S.Zero, sp.S.One),
    lambda x, a, b: (
        (a - 1) * sp.log(x) + (b - 1) * sp.log(1 - x) + sp.loggamma(a + b) - sp.loggamma(a) - sp.loggamma(b)
    ),
    lambda generator, size, a, b: generator.beta(a, b, size),
    _beta_at,
    cdf=lambda x, a, b: special.betainc(a, b, x),
    in_kernel="s, rest = beta(key, {0}, {1})",
)
STUDENT = Standard(
    "T",
    (-sp.oo, sp.oo),
    _student_log_density,
    lambda generator, size, df: generator.standard_t(df, size),
    lambda score, df: _by_tails(score, lambda p: special.stdtrit(df, p), lambda p: -special.stdtrit(df, p)),
    cdf=lambda x, df: special.stdtr(df, x),
)
POISSON = Standard(
    "P",
    (sp.S.Zero, sp.oo),
    lambda x, mean: x * sp.log(mean) - mean - sp.loggamma(x + 1),
    lambda generator, size, mean: generator.poisson(mean, size).astype(float),
    _poisson_at,
    is_continuous=False,
)
