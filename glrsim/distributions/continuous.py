"""The laws with a density, and the standard variables that only one of them needs."""

from functools import reduce
from typing import Any

import sympy as sp

from glrsim.compile.codegen import Formula, from_scipy
from glrsim.distributions.family import Family, Naming, OtherName, half_line, or_zero, whole_line
from glrsim.distributions.standard import (
    BETA,
    EXPONENTIAL,
    GAMMA,
    NORMAL,
    STUDENT,
    UNIFORM,
    Standard,
    Tails,
    from_formulas,
    symmetric,
)
from glrsim.symbolic.special import (
    BoxCoxOfExp,
    LogInverseBoxCox,
    NormalCdf,
    Softplus,
    log_normal_density,
    log_one_minus_exp,
)
from glrsim.symbolic.switches import Larger, Magnitude, Select, Smaller

_GUMBEL_TAIL = 40  # beyond it the tail is exponential, to all digits
_NEWTON_STEPS = 8  # enough for an inverse Gaussian quantile at any shape from 1e-8 to 1e10
_HUGE = sp.Float(1e300)


def _laplace_tails(x: sp.Expr) -> Tails:
    small = -Magnitude(x) - sp.log(2)
    large = sp.log(1 - sp.exp(small))
    return Select(x, large, small), Select(x, small, large)


def _gumbel_at(below: sp.Expr, above: sp.Expr) -> sp.Expr:
    log_cdf = Select(above - below, below, sp.log(1 - sp.exp(above)))
    return Select(above + _GUMBEL_TAIL, -sp.log(-log_cdf), -above)


def _tent(x: sp.Expr, mode: sp.Expr) -> sp.Expr:
    """Rises from 0 to 1 at the mode, and falls back to 0 at 1."""
    return reduce(Smaller, [rise / run for rise, run in ((x, mode), (1 - x, 1 - mode)) if run != 0])


def _triangle_tails(x: sp.Expr, mode: sp.Expr) -> Tails:
    left, right = x**2 / mode, (1 - x) ** 2 / (1 - mode)
    side = Select(1 - mode, mode - x, 1)
    return sp.log(Select(side, left, 1 - right)), sp.log(Select(side, 1 - left, right))


def _triangle_at(below: sp.Expr, above: sp.Expr, mode: sp.Expr) -> sp.Expr:
    rising, falling = sp.sqrt(mode * sp.exp(below)), 1 - sp.sqrt((1 - mode) * sp.exp(above))
    return Select(sp.exp(below) - mode, falling, rising)


def _mills(x: sp.Expr) -> sp.Expr:
    """Φ(−x) / φ(x)."""
    return sp.sqrt(sp.pi / 2) * from_scipy("erfcx")(x / sp.sqrt(2))


def _wald_tails(x: sp.Expr, shape: sp.Expr) -> Tails:
    """F = Φ(t) + exp(2 shape) Φ(−w), with t and w = (x ∓ 1) √(shape / x) (Shuster 1968)."""
    x = Smaller(Larger(x, 1 / _HUGE), _HUGE)
    t, w = ((x + sign) * sp.sqrt(shape) / sp.sqrt(x) for sign in (-1, 1))
    height, near, far = log_normal_density(t), _mills(Magnitude(t)), _mills(w)
    extra = sp.exp(height) * far
    return (
        Select(t, sp.log(NormalCdf(t) + extra), height + sp.log(near + far)),
        Select(t, height + sp.log(Larger(near - far, 0)), sp.log(NormalCdf(-t) - extra)),
    )


class _WaldStep(Formula):
    """Of (log x, a log tail, 1 for the lower tail or −1, shape): Newton's step towards that quantile."""

    title = "newton_step"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        v, target, side, shape = arguments
        t, w = (2 * sp.sqrt(shape) * each(v / 2) for each in (sp.sinh, sp.cosh))
        ratio = _mills(-side * t) + side * _mills(w)
        miss = log_normal_density(t) + sp.log(ratio) - target
        return v - side * miss * ratio * sp.exp(v / 2) / sp.sqrt(shape)


def _wald_at(below: sp.Expr, above: sp.Expr, shape: sp.Expr) -> sp.Expr:
    """Both log tails are concave in log x, so Newton's method cannot fail from further out in the tail."""
    side, target = Select(above - below, 1, -1), Smaller(below, above)
    t = side * from_scipy("ndtri_exp")(target - Select(above - below, sp.log(2), 0))
    v = 2 * sp.asinh(t / (2 * sp.sqrt(shape)))
    for _ in range(_NEWTON_STEPS):
        v = _WaldStep(v, target, side, shape)
    return sp.exp(v)


_LAPLACE = from_formulas(
    "La",
    whole_line(),
    lambda x: -Magnitude(x) - sp.log(2),
    _laplace_tails,
    symmetric(lambda x: x + sp.log(2)),
    in_kernel="s = math.log(uniform(key, 0) / uniform(key, 1))",
)
_LOGISTIC = from_formulas(
    "Lo",
    whole_line(),
    lambda x: x - 2 * Softplus(x),
    lambda x: (-Softplus(-x), -Softplus(x)),
    lambda below, above: below - above,
    in_kernel="s = math.log(uniform(key, 0) / (1 - uniform(key, 0)))",
)
_GUMBEL = from_formulas(
    "Gu",
    whole_line(),
    lambda x: -x - sp.exp(-x),
    lambda x: (-sp.exp(-x), Select(x - _GUMBEL_TAIL, -x, log_one_minus_exp(-sp.exp(-x)))),
    _gumbel_at,
    in_kernel="s = -math.log(-math.log(uniform(key, 0)))",
)
_TRIANGLE = from_formulas(
    "Tr",
    (sp.S.Zero, sp.S.One),
    lambda x, mode: sp.log(2 * _tent(x, mode)),
    _triangle_tails,
    _triangle_at,
    in_kernel="s = triangle(key, {0})",
    drift=lambda x, mode: _tent(x, mode) / 2,
)
_WALD = from_formulas(  # the inverse Gaussian law with mean 1
    "W",
    half_line(),
    lambda x, shape: (sp.log(shape / (2 * sp.pi)) - 3 * sp.log(x) - shape * (x - 1) ** 2 / x) / 2,
    _wald_tails,
    _wald_at,
    in_kernel="s = inverse_gaussian(key, {0})",
)


def _located(name: str, standard: Standard, naming: Naming) -> Family:
    return Family(
        name,
        {"loc": 0, "scale": 1},
        standard,
        lambda s, loc, scale: loc + scale * s,
        lambda x, loc, scale: (x - loc) / scale,
        whole_line,
        lambda loc, scale: {"scale": scale},
        naming,
    )


_AS_RATE: OtherName = ("rate", lambda scale: 1 / scale)
_NO_MOMENTS = {"mean": "the mean or 'loc'", "sd": "the standard deviation or 'scale'"}

CONTINUOUS = (
    Family(
        "normal",
        {"mean": 0, "sd": 1},
        NORMAL,
        lambda s, mean, sd: mean + sd * s,
        lambda x, mean, sd: (x - mean) / sd,
        whole_line,
        lambda mean, sd: {"sd": sd},
        Naming(
            alternatives={"variance": ("sd", sp.sqrt)},
            synonyms={"mean": "mu loc", "sd": "sigma scale std"},
        ),
    ),
    Family(
        "lognormal",
        {"mu": 0, "sigma": 1},
        NORMAL,
        lambda s, mu, sigma: sp.exp(mu + sigma * s),
        lambda x, mu, sigma: (sp.log(x) - mu) / sigma,
        half_line,
        lambda mu, sigma: {"sigma": sigma},
        Naming(
            alternatives={"median": ("mu", sp.log)},
            synonyms={"mu": "meanlog", "sigma": "sdlog"},
            ambiguous={
                "mean": "the mean of the value or of its logarithm ('mu')",
                "sd": "the standard deviation of the value or of its logarithm ('sigma')",
                "scale": "'median' or 'sigma'",
            },
        ),
        fades=True,
    ),
    Family(
        "exponential",
        {"rate": 1},
        EXPONENTIAL,
        lambda s, rate: s / rate,
        lambda x, rate: x * rate,
        half_line,
        lambda rate: {"rate": rate},
        Naming(0, {"mean": _AS_RATE, "scale": _AS_RATE}, {"rate": "lambda"}),
    ),
    Family(
        "uniform",
        {"low": 0, "high": 1},
        UNIFORM,
        lambda s, low, high: low + (high - low) * s,
        lambda x, low, high: (x - low) / (high - low),
        lambda low, high: (low, high),
        lambda low, high: {"high - low": high - low},
        Naming(
            synonyms={"low": "min a", "high": "max b"},
            forms=(lambda loc, scale: (loc, loc + scale),),
        ),
    ),
    Family(
        "gamma",
        {"shape": None, "rate": 1},
        GAMMA,
        lambda s, shape, rate: s / rate,
        lambda x, shape, rate: x * rate,
        half_line,
        lambda shape, rate: {"shape": shape, "rate": rate},
        Naming(
            1,
            {"scale": _AS_RATE},
            {"shape": "alpha k", "scale": "theta"},
            (lambda shape, mean: (shape, shape / mean), lambda mean, sd: (mean**2 / sd**2, mean / sd**2)),
            {"beta": "'rate' or 'scale'"},
        ),
        shape=("shape",),
    ),
    Family(
        "weibull",
        {"shape": None, "scale": 1},
        EXPONENTIAL,
        lambda s, shape, scale: scale * s ** (1 / shape),
        lambda x, shape, scale: (x / scale) ** shape,
        half_line,
        lambda shape, scale: {"shape": shape, "scale": scale},
        Naming(synonyms={"shape": "k c"}, ambiguous={"lambda": "'scale' or a rate"}),
        edge_powers=("shape",),
    ),
    Family(
        "beta",
        {"a": None, "b": None},
        BETA,
        lambda s, a, b: s,
        lambda x, a, b: x,
        lambda a, b: (sp.S.Zero, sp.S.One),
        lambda a, b: {"a": a, "b": b},
        Naming(
            synonyms={"a": "alpha shape1", "b": "beta shape2"},
            forms=(lambda mean, precision: (mean * precision, (1 - mean) * precision),),
        ),
        shape=("a", "b"),
    ),
    Family(
        "student_t",
        {"df": None, "loc": 0, "scale": 1},
        STUDENT,
        lambda s, df, loc, scale: loc + scale * s,
        lambda x, df, loc, scale: (x - loc) / scale,
        whole_line,
        lambda df, loc, scale: {"df": df, "scale": scale},
        Naming(
            synonyms={"df": "nu", "loc": "mu", "scale": "sigma"},
            ambiguous={"sd": _NO_MOMENTS["sd"]},
        ),
        shape=("df",),
    ),
    Family(
        "triangular",
        {"low": None, "mode": None, "high": None},
        _TRIANGLE,
        lambda s, low, mode, high: low + (high - low) * s,
        lambda x, low, mode, high: (x - low) / (high - low),
        lambda low, mode, high: (low, high),
        lambda low, mode, high: {
            "high - low": high - low,
            "mode - low": or_zero(mode - low),
            "high - mode": or_zero(high - mode),
        },
        Naming(
            synonyms={"low": "min left", "high": "max right"},
            ambiguous={"b": "'mode' or 'high'", "c": "'mode', 'high' or a share of the range"},
        ),
        shape_of=lambda low, mode, high: ((mode - low) / (high - low),),
    ),
    Family(
        "pareto",
        {"shape": None, "scale": 1},
        EXPONENTIAL,
        lambda s, shape, scale: scale * sp.exp(s / shape),
        lambda x, shape, scale: shape * sp.log(x / scale),
        lambda shape, scale: (scale, sp.oo),
        lambda shape, scale: {"shape": shape, "scale": scale},
        Naming(
            0,
            synonyms={"shape": "alpha", "scale": "xm minimum"},
            ambiguous=dict.fromkeys("ak", "'shape' or 'scale'"),
        ),
    ),
    _located(
        "laplace",
        _LAPLACE,
        Naming(
            alternatives={"sd": ("scale", lambda sd: sd / sp.sqrt(2))},
            synonyms={"loc": "mean mu", "scale": "b"},
        ),
    ),
    _located(
        "logistic",
        _LOGISTIC,
        Naming(
            alternatives={"sd": ("scale", lambda sd: sd * sp.sqrt(3) / sp.pi)},
            synonyms={"loc": "mean mu", "scale": "s"},
        ),
    ),
    _located(
        "gumbel",
        _GUMBEL,
        Naming(synonyms={"loc": "mu", "scale": "beta"}, ambiguous=_NO_MOMENTS),
    ),
    Family(  # a positive shape gives a heavy tail
        "gev",
        {"loc": 0, "scale": 1, "shape": None},
        _GUMBEL,
        lambda s, loc, scale, shape: loc + scale * BoxCoxOfExp(s, shape),
        lambda x, loc, scale, shape: LogInverseBoxCox((x - loc) / scale, shape),
        lambda loc, scale, shape: (
            Select(shape, loc - scale / shape, -sp.oo),
            Select(-shape, loc - scale / shape, sp.oo),
        ),
        lambda loc, scale, shape: {"scale": scale},
        Naming(
            0,
            {"c": ("shape", lambda c: -c)},
            {"loc": "mu", "scale": "sigma", "shape": "xi"},
            ambiguous={**_NO_MOMENTS, "k": "'shape' or its negative, 'c'"},
        ),
        fades=True,
    ),
    Family(  # its variance is mean^3 / shape
        "inverse_gaussian",
        {"mean": None, "shape": None},
        _WALD,
        lambda s, mean, shape: mean * s,
        lambda x, mean, shape: x / mean,
        half_line,
        lambda mean, shape: {"mean": mean, "shape": shape},
        Naming(
            alternatives={"dispersion": ("shape", lambda dispersion: 1 / dispersion)},
            synonyms={"mean": "mu", "shape": "lambda"},
            ambiguous={"scale": "'shape' or a factor of the value"},
        ),
        shape_of=lambda mean, shape: (shape / mean,),
        fades=True,
    ),
)
