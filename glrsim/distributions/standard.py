"""The standard variables that every input is a transform of.

Their supports are fixed, and only a shape, such as a gamma law's, stays in their densities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.compile.codegen import from_scipy, vectorised
from glrsim.symbolic.special import LogNormalCdf, log_gamma, log_one_minus_exp, log_rise, only_where
from glrsim.symbolic.switches import Larger, Magnitude, Select, Smaller

_BELOW_ONE = np.nextafter(1.0, 0.0)
_ABOVE_ZERO = float(np.finfo(float).tiny)
_TABLE_DEVIATIONS = 12
_FAR_CDF = 0.99  # up to here, 1 − cdf keeps 14 digits and spares a second call

Tails = tuple[sp.Expr, sp.Expr]  # log P(X ≤ x) and log P(X > x); the smaller has all its digits
_BY_CODE: dict[int, "Standard"] = {}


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
    # For use inside a `Formula`. With them the variable can be truncated, and its shape can vary.
    tails_at: Callable[..., Tails] | None = None  # (x)
    at_tails: Callable[..., sp.Expr] | None = None  # (both tails): the inverse of `tails_at`
    drift: Callable[..., sp.Expr] | None = None  # (x): a quantile's slope in the one shape, if in closed form

    def __post_init__(self) -> None:
        if self.tails_at:
            assert _BY_CODE.setdefault(self.code, self) is self, "two standard variables share a letter"

    @property
    def code(self) -> int:
        """Names the variable inside an expression."""
        return int.from_bytes(self.letter.encode())

    def log_tails(self, x: Floats, *shape: float) -> tuple[Floats, Floats]:
        """The logarithms of the cdf and of the survival function."""
        if self is NORMAL:
            return special.log_ndtr(x), special.log_ndtr(-x)
        if self.tails_at:
            return evaluated(self.tails_at, x, *shape)
        assert self.cdf and self.survival
        return np.log(self.cdf(x, *shape)), np.log(self.survival(x, *shape))

    def at_uniform(self, uniform: Floats, *shape: float) -> Floats:
        """The quantile function."""
        return self.quantile(uniform) if self.quantile else self.at_score(special.ndtri(uniform), *shape)


def standard_coded(code: int) -> Standard:
    return _BY_CODE[code]


@cache
def _numeric(formula: Callable[..., Any], count: int) -> Callable[..., list[Any]]:
    names = sp.symbols(f"a:{count}", real=True)
    found = formula(*names)
    return vectorised(found if isinstance(found, tuple) else [found], names)


def evaluated(formula: Callable[..., Any], *values: Any) -> Any:
    """The results of a function of symbols, for numbers."""
    return tuple(_numeric(formula, len(values))(values))


def from_formulas(
    letter: str,
    support: tuple[sp.Expr, sp.Expr],
    log_density: Callable[..., sp.Expr],
    tails_at: Callable[..., Tails],
    at_tails: Callable[..., sp.Expr],
    **others: Any,
) -> Standard:
    """A continuous variable, whose numerical functions all follow from its tails and their inverse."""

    def at_score(score: Floats, *shape: float) -> Floats:
        return evaluated(at_tails, special.log_ndtr(score), special.log_ndtr(-score), *shape)[0]

    def draw(generator: np.random.Generator, size: int, *shape: float) -> Floats:
        above = -generator.standard_exponential(size)
        return evaluated(at_tails, np.log(-np.expm1(above)), above, *shape)[0]

    return Standard(
        letter,
        support,
        log_density,
        draw,
        at_score,
        cdf=lambda x, *shape: np.exp(evaluated(tails_at, x, *shape)[0]),
        survival=lambda x, *shape: np.exp(evaluated(tails_at, x, *shape)[1]),
        tails_at=tails_at,
        at_tails=at_tails,
        **others,
    )


def symmetric(lower: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    """`at_tails` of a law that is symmetric about 0, from the inverse of its lower tail."""
    return lambda below, above, *shape: Select(above - below, 1, -1) * lower(Smaller(below, above), *shape)


def _incomplete_tails(name: str, x: sp.Expr, *shape: sp.Expr) -> Tails:
    below = from_scipy(name)(*shape, x)
    far = from_scipy(f"{name}c")(*shape, only_where(below - _FAR_CDF, x))
    return sp.log(below), Select(below - _FAR_CDF, sp.log(far), sp.log(1 - below))


def _incomplete_inverse(name: str, below: sp.Expr, above: sp.Expr, *shape: sp.Expr) -> sp.Expr:
    lower = from_scipy(f"{name}inv")(*shape, only_where(above - below, sp.exp(below)))
    upper = from_scipy(f"{name}cinv")(*shape, Select(above - below, sp.nan, sp.exp(above)))
    return Larger(Select(above - below, lower, upper), _ABOVE_ZERO)


def _student_tails(x: sp.Expr, df: sp.Expr) -> Tails:
    tail = from_scipy("stdtr")(df, -Magnitude(x))
    small, large = sp.log(tail), sp.log(1 - tail)
    return Select(x, large, small), Select(x, small, large)


def _exponential_at(below: sp.Expr, above: sp.Expr) -> sp.Expr:
    return -Select(above - below, sp.log(1 - sp.exp(below)), above)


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
    constant = log_rise(df / 2, sp.S.Half) - sp.log(2 * sp.pi) / 2
    return constant - (df + 1) / 2 * sp.log(1 + x**2 / df)


NORMAL = Standard(
    "N",
    (-sp.oo, sp.oo),
    lambda x: -(x**2) / 2 - sp.log(2 * sp.pi) / 2,
    lambda generator, size: generator.standard_normal(size),
    lambda score: score,
    cdf=special.ndtr,
    survival=lambda x: special.ndtr(-x),
    in_kernel="s = normal(key, np.int64(0))",
    tails_at=lambda x: (LogNormalCdf(x), LogNormalCdf(-x)),
    at_tails=symmetric(from_scipy("ndtri_exp")),
)
EXPONENTIAL = Standard(
    "E",
    (sp.S.Zero, sp.oo),
    lambda x: -x,
    lambda generator, size: generator.standard_exponential(size),
    lambda score: -special.log_ndtr(-score),
    cdf=lambda x: -np.expm1(-np.maximum(x, 0.0)),
    survival=lambda x: np.exp(-x),
    quantile=lambda u: -np.log1p(-u),
    in_kernel="s = -math.log(uniform(key, 0))",
    tails_at=lambda x: (log_one_minus_exp(-x), -x),
    at_tails=_exponential_at,
)
NEGATIVE_EXPONENTIAL = from_formulas(
    "M",
    (-sp.oo, sp.S.Zero),
    lambda x: x,
    lambda x: (x, log_one_minus_exp(x)),
    lambda below, above: -_exponential_at(above, below),
    in_kernel="s = math.log(uniform(key, 0))",
)
UNIFORM = Standard(
    "U",
    (sp.S.Zero, sp.S.One),
    lambda x: sp.S.Zero,
    lambda generator, size: generator.random(size),
    lambda score: np.minimum(special.ndtr(score), _BELOW_ONE),
    cdf=lambda x: x,
    survival=lambda x: 1 - x,
    quantile=lambda u: u,
    in_kernel="s = uniform(key, 0)",
    tails_at=lambda x: (sp.log(x), sp.log(1 - x)),
    at_tails=lambda below, above: Select(above - below, sp.exp(below), 1 - sp.exp(above)),
)
GAMMA = Standard(
    "G",
    (sp.S.Zero, sp.oo),
    lambda x, k: (k - 1) * sp.log(x) - x - log_gamma(k),
    lambda generator, size, k: generator.standard_gamma(k, size),
    _gamma_at,
    cdf=lambda x, k: special.gammainc(k, x),
    survival=lambda x, k: special.gammaincc(k, x),
    in_kernel="s = gamma(key, {0})",
    tails_at=partial(_incomplete_tails, "gammainc"),
    at_tails=partial(_incomplete_inverse, "gammainc"),
)
BETA = Standard(
    "B",
    (sp.S.Zero, sp.S.One),
    lambda x, a, b: (
        (a - 1) * sp.log(x) + (b - 1) * sp.log(1 - x) + log_gamma(a + b) - log_gamma(a) - log_gamma(b)
    ),
    lambda generator, size, a, b: generator.beta(a, b, size),
    _beta_at,
    cdf=lambda x, a, b: special.betainc(a, b, x),
    survival=lambda x, a, b: special.betaincc(a, b, x),
    in_kernel="s, rest = beta(key, {0}, {1})",
    tails_at=partial(_incomplete_tails, "betainc"),
    at_tails=lambda *arguments: Smaller(_incomplete_inverse("betainc", *arguments), _BELOW_ONE),
)
STUDENT = Standard(
    "T",
    (-sp.oo, sp.oo),
    _student_log_density,
    lambda generator, size, df: generator.standard_t(df, size),
    lambda score, df: _by_tails(score, lambda p: special.stdtrit(df, p), lambda p: -special.stdtrit(df, p)),
    cdf=lambda x, df: special.stdtr(df, x),
    survival=lambda x, df: special.stdtr(df, -x),
    in_kernel="s = student(key, {0})",
    tails_at=_student_tails,
    at_tails=symmetric(lambda tail, df: from_scipy("stdtrit")(df, sp.exp(tail))),
)
POISSON = Standard(
    "P",
    (sp.S.Zero, sp.oo),
    lambda x, mean: x * sp.log(mean) - mean - log_gamma(x + 1),
    lambda generator, size, mean: generator.poisson(mean, size).astype(float),
    _poisson_at,
    is_continuous=False,
)
