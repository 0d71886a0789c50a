"""The distributions that an input may have. A new one is one more entry here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.model.laws.standard import BETA, EXPONENTIAL, GAMMA, NORMAL, POISSON, STUDENT, UNIFORM, Standard
from glrsim.model.special import LogBeta
from glrsim.model.switches import CountQuantile, Floor, Larger, Select, Step

OtherName = tuple[str, Callable[[sp.Expr], sp.Expr]]  # the argument it stands for, and how to convert


@dataclass(frozen=True, eq=False)
class Family:
    """A transform of a standard variable, increasing if continuous. Functions take the arguments in order.

    The density, the scores, the edge terms and the draws of a chain's clock all follow from these.
    """

    name: str
    defaults: Mapping[str, int | None]  # every argument; None where it must be given
    standard: Standard
    transform: Callable[..., sp.Expr]  # (standard value)
    inverse: Callable[..., sp.Expr] | None  # (value); None if the law has atoms
    support: Callable[..., tuple[sp.Expr, sp.Expr]]
    positive: Callable[..., dict[str, sp.Expr]]  # what must be above zero
    shape: tuple[str, ...] = ()  # the arguments of the standard variable
    alternatives: Mapping[str, OtherName] = field(default_factory=dict)
    unnamed: int = 3  # how many arguments may go without a name; a bare rate would pass for a scale
    log_mass: Callable[..., sp.Expr] | None = None  # (value), for a law on the whole numbers
    edge_powers: tuple[str, ...] = ()  # beside the shape, what sets the density's power at its edge
    whole: tuple[str, ...] = ()  # the arguments that must be whole numbers
    may_be_zero: tuple[str, ...] = ()  # those of `positive` that may reach 0 along a path
    fades: bool = False  # at its edge the density dies out faster than any power
    tails: Callable[..., tuple[Floats, Floats]] | None = None  # (k, numbers): a count's P(X ≤ k) and P(X > k)
    unshaped: "Family | None" = None  # the same law, for a shape that is not of the parameters alone
    parts: tuple["Family", ...] = ()  # a compound's count and size

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _family_named, (self.name, self is FAMILIES[self.name])


def whole_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return -sp.oo, sp.oo


def _half_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return sp.S.Zero, sp.oo


def _log_choose(n: sp.Expr, k: sp.Expr) -> sp.Expr:
    return sp.loggamma(n + 1) - sp.loggamma(k + 1) - sp.loggamma(n - k + 1)


def _times_log(count: sp.Expr, chance: sp.Expr) -> sp.Expr:
    return Select(count, count * sp.log(chance), 0)


def _incomplete_beta(a: Floats, b: Floats, x: Floats, rest: Floats) -> tuple[Floats, Floats]:
    """I_x(a, b) and one minus it, each with all its digits. `rest` is 1 − x."""
    return np.where(a > 0, special.betainc(a, b, x), 1.0), np.where(a > 0, special.betainc(b, a, rest), 0.0)


_AS_RATE: OtherName = ("rate", lambda scale: 1 / scale)

_POISSON = Family(
    "poisson",
    {"mean": None},
    UNIFORM,
    lambda s, mean: CountQuantile(s, 0, mean),
    None,
    _half_line,
    lambda mean: {"mean": mean},
    alternatives={"rate": ("mean", sp.S), "lambda": ("mean", sp.S)},
    log_mass=POISSON.log_density,
    tails=lambda k, mean: (special.pdtr(k, mean), special.pdtrc(k, mean)),
)
_LISTED = (
    Family(
        "normal",
        {"mean": 0, "sd": 1},
        NORMAL,
        lambda s, mean, sd: mean + sd * s,
        lambda x, mean, sd: (x - mean) / sd,
        whole_line,
        lambda mean, sd: {"sd": sd},
    ),
    Family(
        "lognormal",
        {"mu": 0, "sigma": 1},
        NORMAL,
        lambda s, mu, sigma: sp.exp(mu + sigma * s),
        lambda x, mu, sigma: (sp.log(x) - mu) / sigma,
        _half_line,
        lambda mu, sigma: {"sigma": sigma},
        fades=True,
    ),
    Family(
        "exponential",
        {"rate": 1},
        EXPONENTIAL,
        lambda s, rate: s / rate,
        lambda x, rate: x * rate,
        _half_line,
        lambda rate: {"rate": rate},
        alternatives={"mean": _AS_RATE, "scale": _AS_RATE},
        unnamed=0,
    ),
    Family(
        "uniform",
        {"low": 0, "high": 1},
        UNIFORM,
        lambda s, low, high: low + (high - low) * s,
        lambda x, low, high: (x - low) / (high - low),
        lambda low, high: (low, high),
        lambda low, high: {"high - low": high - low},
    ),
    Family(
        "gamma",
        {"shape": None, "rate": 1},
        GAMMA,
        lambda s, shape, rate: s / rate,
        lambda x, shape, rate: x * rate,
        _half_line,
        lambda shape, rate: {"shape": shape, "rate": rate},
        shape=("shape",),
        alternatives={"scale": _AS_RATE},
        unnamed=1,
    ),
    Family(
        "weibull",
        {"shape": None, "scale": 1},
        EXPONENTIAL,
        lambda s, shape, scale: scale * s ** (1 / shape),
        lambda x, shape, scale: (x / scale) ** shape,
        _half_line,
        lambda shape, scale: {"shape": shape, "scale": scale},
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
        shape=("a", "b"),
        alternatives={"alpha": ("a", sp.S), "beta": ("b", sp.S)},
    ),
    Family(
        "student_t",
        {"df": None, "loc": 0, "scale": 1},
        STUDENT,
        lambda s, df, loc, scale: loc + scale * s,
        lambda x, df, loc, scale: (x - loc) / scale,
        whole_line,
        lambda df, loc, scale: {"df": df, "scale": scale},
        shape=("df",),
    ),
    Family(
        "bernoulli",
        {"p": None},
        UNIFORM,
        lambda s, p: Step(p - s),
        None,
        lambda p: (sp.S.Zero, sp.S.One),
        lambda p: {"p": p, "1 - p": 1 - p},
        log_mass=lambda x, p: Select(x, sp.log(p), sp.log(1 - p)),
        tails=lambda k, p: (np.where(k < 1, 1 - p, 1.0), np.where(k < 1, p, 0.0)),
    ),
    Family(  # the number of trials up to and including the first success
        "geometric",
        {"p": None},
        EXPONENTIAL,
        lambda s, p: 1 + Floor(-s / sp.log(1 - p)),
        None,
        lambda p: (sp.S.One, sp.oo),
        lambda p: {"p": p, "1 - p": 1 - p},
        log_mass=lambda x, p: (x - 1) * sp.log(1 - p) + sp.log(p),
        tails=lambda k, p: (-np.expm1(k * np.log1p(-p)), np.exp(k * np.log1p(-p))),
    ),
    replace(_POISSON, standard=POISSON, transform=lambda s, mean: s, shape=("mean",), unshaped=_POISSON),
    Family(
        "binomial",
        {"n": None, "p": None},
        UNIFORM,
        # Where p is 1 to within rounding, the odds are held just short of infinity.
        lambda s, n, p: CountQuantile(s, -(odds := p / Larger(1 - p, sp.Float(1e-30))), (n + 1) * odds),
        None,
        lambda n, p: (sp.S.Zero, n),
        lambda n, p: {"n + 1": n + 1, "p": p, "1 - p": 1 - p},
        alternatives={"trials": ("n", sp.S), "size": ("n", sp.S)},
        log_mass=lambda x, n, p: _log_choose(n, x) + _times_log(x, p) + _times_log(n - x, 1 - p),
        tails=lambda k, n, p: _incomplete_beta(np.maximum(n - k, 0), k + 1, 1 - p, p),
        whole=("n",),
    ),
    Family(  # its variance is mean + mean^2 / size
        "negative_binomial",
        {"size": None, "mean": None},
        UNIFORM,
        lambda s, size, mean: CountQuantile(s, mean / (size + mean), (size - 1) * mean / (size + mean)),
        None,
        _half_line,
        lambda size, mean: {"size": size, "mean": mean},
        alternatives={"mu": ("mean", sp.S), "n": ("size", sp.S), "shape": ("size", sp.S)},
        unnamed=0,
        log_mass=lambda x, size, mean: (
            -LogBeta(x + 1, size)
            - sp.log(x + size)
            - size * sp.log(1 + mean / size)
            - _times_log(x, 1 + size / mean)
        ),
        tails=lambda k, size, mean: _incomplete_beta(size, k + 1, size / (size + mean), mean / (size + mean)),
    ),
    # Only a signature: each pair of a count and a size has its own family.
    Family("compound", {"count": None, "size": None}, NORMAL, sp.S, None, whole_line, dict),
)
FAMILIES = {family.name: family for family in _LISTED}


def _family_named(name: str, is_listed: bool) -> Family | None:
    return FAMILIES[name] if is_listed else FAMILIES[name].unshaped


def signature(name: str) -> str:
    """How a family is called, with its defaults and the other names of its arguments."""
    family = FAMILIES[name]
    parts = []
    for argument, default in family.defaults.items():
        others = [other for other, (target, _) in family.alternatives.items() if target == argument]
        parts.append(" | ".join([argument if default is None else f"{argument}={default}", *others]))
    return f"{name}({', '.join(parts)})"
