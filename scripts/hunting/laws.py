"""The language's laws in SciPy's terms. A draw is a function of a normal score, so nearby parameter
values give nearby draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline

from hunting.tree import Tree, Values, as_tree

LARGEST_SCORE = 7.5  # its tail, 3e-14, is still told from 1 in floating point
_KNOTS = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, 601)  # a spline's error is then about 1e-9


class Scores:
    """Standard normal numbers from `draw`, the same ones for the same key."""

    def __init__(self, draw: Callable[[], Values]) -> None:
        self.draw = draw
        self.drawn: dict[object, Values] = {}
        self.known: dict[object, Values] = {}

    def quantiles(self, key: object, family: Any, shapes: tuple[Values, ...]) -> Values:
        """Kept, since a difference in one parameter leaves most of them as they were."""
        if key not in self.drawn:
            self.drawn[key] = self.draw()
        varies = any(np.ndim(shape) for shape in shapes)
        label = None if varies else (key, family, *map(float, shapes))
        if varies or label not in self.known:
            quantile = _count_quantile if isinstance(family, stats.rv_discrete) else _quantile
            self.known[label] = quantile(family, shapes, self.drawn[key].clip(-LARGEST_SCORE, LARGEST_SCORE))
        return self.known[label]


@dataclass(frozen=True)
class Law:
    """One spelling of a law. `arguments` gives each argument's kind, from `grammar.RANGES`."""

    name: str
    arguments: Mapping[str, str]
    family: Any
    standard: Callable[..., tuple[tuple[Values, ...], Values, Values]]  # SciPy's shapes, loc and scale
    powers: Mapping[str, int] = field(default_factory=dict)  # of the unit that an argument carries
    template: str = ""  # of the call around the arguments, where that is more than the name

    @property
    def is_count(self) -> bool:
        return isinstance(self.family, stats.rv_discrete)

    def __call__(self, *arguments: Tree | float) -> Draw:
        return Draw(self, tuple(map(as_tree, arguments)))


def _exponential(argument: str, power: int) -> Law:
    return Law(
        "exponential", {argument: "positive"}, stats.expon, lambda x: ((), 0, x**power), {argument: power}
    )


def _gamma(argument: str, power: int) -> Law:
    arguments = {"shape": "shape", argument: "positive"}
    return Law("gamma", arguments, stats.gamma, lambda k, x: ((k,), 0, x**power), {argument: power})


def _located(name: str, family: Any) -> Law:
    arguments = {"loc": "real", "scale": "positive"}
    return Law(name, arguments, family, lambda loc, scale: ((), loc, scale), {"loc": 1, "scale": 1})


def _truncated_normal(low: float, high: float) -> Law:
    limits = f"below={low}" + f", above={high}" * (high < np.inf)
    return Law(
        "truncated",
        {"mean": "real", "sd": "positive"},
        stats.truncnorm,
        lambda m, s: (((low - m) / s, (high - m) / s), m, s),
        template=f"truncated(normal({{}}), {limits})",
    )


def _unscaled(*shapes: Values) -> tuple[tuple[Values, ...], float, float]:
    return shapes, 0, 1


LAWS = {
    "normal": Law(
        "normal",
        {"mean": "real", "sd": "positive"},
        stats.norm,
        lambda m, s: ((), m, s),
        {"mean": 1, "sd": 1},
    ),
    "lognormal": Law(
        "lognormal", {"mu": "real", "sigma": "spread"}, stats.lognorm, lambda m, s: ((s,), 0, np.exp(m))
    ),
    "exponential": _exponential("rate", -1),
    "exponential by mean": _exponential("mean", 1),
    "exponential by scale": _exponential("scale", 1),
    "uniform": Law(
        "uniform",
        {"low": "negative", "high": "positive"},
        stats.uniform,
        lambda low, high: ((), low, high - low),
        {"low": 1, "high": 1},
    ),
    "gamma": _gamma("rate", -1),
    "gamma by scale": _gamma("scale", 1),
    "weibull": Law(
        "weibull",
        {"shape": "power", "scale": "positive"},
        stats.weibull_min,
        lambda k, s: ((k,), 0, s),
        {"scale": 1},
    ),
    "beta": Law("beta", {"a": "shape", "b": "shape"}, stats.beta, _unscaled),
    "student_t": Law(
        "student_t",
        {"df": "df", "loc": "real", "scale": "positive"},
        stats.t,
        lambda df, loc, scale: ((df,), loc, scale),
        {"loc": 1, "scale": 1},
    ),
    "laplace": _located("laplace", stats.laplace),
    "logistic": _located("logistic", stats.logistic),
    "gumbel": _located("gumbel", stats.gumbel_r),
    "gev": Law(
        "gev",
        {"loc": "real", "c": "spread"},
        stats.genextreme,
        lambda loc, c: ((c,), loc, 1),
    ),
    "pareto": Law(
        "pareto", {"shape": "df", "scale": "positive"}, stats.pareto, lambda k, s: ((k,), 0, s), {"scale": 1}
    ),
    "triangular": Law(
        "triangular",
        {"low": "negative", "high": "positive"},
        stats.triang,
        lambda low, high: ((-low / (high - low),), low, high - low),
        template="triangular({}, mode=0)",
    ),
    "normal from 0": _truncated_normal(0, np.inf),
    "normal within": _truncated_normal(-1, 2),
    "bernoulli": Law("bernoulli", {"p": "probability"}, stats.bernoulli, _unscaled),
    "geometric": Law("geometric", {"p": "probability"}, stats.geom, _unscaled),
    "poisson": Law("poisson", {"mean": "count"}, stats.poisson, _unscaled),
    "binomial": Law("binomial", {"n": "whole", "p": "probability"}, stats.binom, _unscaled),
    "negative_binomial": Law(
        "negative_binomial",
        {"size": "shape", "mean": "count"},
        stats.nbinom,
        lambda size, mean: _unscaled(size, size / (size + mean)),
    ),
}
COUNTS = [law for law in LAWS.values() if law.is_count]
CONTINUOUS = [LAWS["normal"]] * 3 + [law for law in LAWS.values() if not law.is_count]


@dataclass(frozen=True)
class Draw:
    """A law with its arguments. With a `count`, the sum of that many draws.

    With `copies`, or a vector among the arguments, a vector of independent draws.
    """

    law: Law
    arguments: tuple[Tree, ...]
    count: Draw | None = None
    copies: int = 0

    def __str__(self) -> str:
        pairs = zip(self.law.arguments, self.arguments, strict=True)
        copies = f", copies={self.copies}" * bool(self.copies)
        template = self.law.template or f"{self.law.name}({{}})"
        text = template.format(", ".join(f"{key}={tree}" for key, tree in pairs) + copies)
        return f"compound(count={self.count}, size={text})" if self.count else text

    def names(self) -> set[str]:
        return set().union(*(each.names() for each in (*self.arguments, self.count) if each))

    def mapped(self, change: Callable[[Tree], Tree]) -> Draw:
        count = self.count and self.count.mapped(change)
        return replace(self, arguments=tuple(map(change, self.arguments)), count=count)

    def sample(self, scope: Mapping[str, Values], scores: Scores, key: object) -> Values:
        arguments = [tree.evaluate(scope) for tree in self.arguments]

        def single(key: object, index: int = 0) -> Values:
            elements = (each[index].squeeze() if np.ndim(each) == 2 else each for each in arguments)
            shapes, loc, scale = self.law.standard(*elements)
            return loc + np.where(scale > 0, scale, np.nan) * scores.quantiles(key, self.law.family, shapes)

        if size := max(self.copies, *(len(each) for each in arguments if np.ndim(each) == 2), 0):
            return np.stack([single((key, index), index) for index in range(size)])
        if not self.count:
            return single(key)
        counts = self.count.sample(scope, scores, key)
        return sum(((counts > k) * single((key, k)) for k in range(int(counts.max()))), 0 * counts)

    def log_density(self, scope: Mapping[str, Values], values: Values) -> Values:
        shapes, loc, scale = self.law.standard(*(tree.evaluate(scope) for tree in self.arguments))
        if self.law.is_count:
            return self.law.family.logpmf(values, *shapes)
        return self.law.family.logpdf(values, *shapes, loc, scale)


def _quantile(family: Any, shapes: tuple[Values, ...], scores: Values) -> Values:
    if family is stats.norm:
        return scores
    if any(np.ndim(shape) for shape in shapes):
        return _exact_quantile(family, shapes, scores)
    if np.isnan(family.support(*shapes)).any():  # where a search may stray
        return np.nan * scores
    # The knots are evenly spaced, which spares SciPy's search for each piece.
    piece = np.minimum(((scores - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])).astype(int), len(_KNOTS) - 2)
    a, b, c, d = _spline(family, tuple(map(float, shapes))).c.take(piece, axis=1)
    offset = scores - _KNOTS[piece]
    return ((a * offset + b) * offset + c) * offset + d


def _exact_quantile(family: Any, shapes: tuple[Values, ...], scores: Values) -> Values:
    tail = special.ndtr(-np.abs(scores))
    return np.where(scores < 0, family.ppf(tail, *shapes), family.isf(tail, *shapes))


@lru_cache(maxsize=256)
def _spline(family: Any, shapes: tuple[float, ...]) -> CubicSpline:
    """SciPy's quantiles of the gamma, beta and t laws take microseconds each."""
    return CubicSpline(_KNOTS, _exact_quantile(family, shapes, _KNOTS))


def _count_quantile(family: Any, shapes: tuple[Values, ...], scores: Values) -> Values:
    """The number of k with P(count > k) above the score's upper tail."""
    if not any(np.ndim(shape) for shape in shapes):
        return np.searchsorted(_steps(family, tuple(map(float, shapes))), scores).astype(float)
    tails = special.ndtr(-scores)
    shapes = tuple(np.broadcast_to(shape, tails.shape) for shape in shapes)
    counts, rising, k = np.zeros(len(tails)), np.arange(len(tails)), 0
    while len(rising):
        rising = rising[family.sf(k, *(shape[rising] for shape in shapes)) > tails[rising]]
        counts[rising] = k = k + 1
    return counts


@lru_cache(maxsize=256)
def _steps(family: Any, shapes: tuple[float, ...]) -> Values:
    """The scores at which a count rises."""
    counts = np.arange(family.isf(special.ndtr(-LARGEST_SCORE), *shapes) + 2)
    return -special.ndtri(family.sf(counts, *shapes))
