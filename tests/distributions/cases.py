"""Each law as a config writes it, beside SciPy's, as functions of the same two parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import special, stats
from support import fitted, loglik, said

import glrsim

STEP = 1e-4


@dataclass
class Within:
    """SciPy's law, given a value from `low` to `high`."""

    law: Any
    low: float = -np.inf
    high: float = np.inf

    def __post_init__(self):
        self.is_count = hasattr(self.law, "pmf")
        self.before = self.law.cdf(self.low - self.is_count)
        self.mass = self.law.cdf(self.high) - self.before

    def cdf(self, x):
        return np.clip((self.law.cdf(x) - self.before) / self.mass, 0, 1)

    def ppf(self, u):
        return self.law.ppf(self.before + u * self.mass)

    def log_height(self, x):
        return (self.law.logpmf if self.is_count else self.law.logpdf)(x) - np.log(self.mass)


class Case(NamedTuple):
    text: str
    a: float
    b: float
    law: Any  # (a, b) -> a frozen law, or that and its limits

    def exact(self, a=None, b=None):
        found = self.law(self.a if a is None else a, self.b if b is None else b)
        return Within(*found) if isinstance(found, tuple) else Within(found)

    def model(self, output="x", **inputs):
        return {
            "parameters": {"a": self.a, "b": self.b},
            "inputs": {"x": self.text, **inputs},
            "output": output,
        }


def _wald(mean, shape):
    return stats.invgauss(mean / shape, scale=shape)


def _categories(weights, values):
    return stats.rv_discrete(values=(values, np.divide(weights, np.sum(weights))))()


CONTINUOUS = {
    "triangular": Case("triangular(0, a, 4 + b)", 1, 0.5, lambda a, b: stats.triang(a / (4 + b), 0, 4 + b)),
    "ramp": Case("triangular(a, a, b)", 1, 3, lambda a, b: stats.triang(0, a, b - a)),
    "pareto": Case("pareto(shape=a, scale=b)", 6, 2, lambda a, b: stats.pareto(a, scale=b)),
    "laplace": Case("laplace(a, b)", 1, 2, stats.laplace),
    "logistic": Case("logistic(a, b)", 1, 2, stats.logistic),
    "gumbel": Case("gumbel(a, b)", 1, 2, stats.gumbel_r),
    "gev": Case("gev(scale=b, shape=a)", 0.15, 2, lambda a, b: stats.genextreme(-a, 0, b)),
    "gev at 0": Case("gev(loc=b, shape=a)", 0, 2, lambda a, b: stats.genextreme(-a, b)),
    "gev bounded": Case("gev(loc=b, c=a)", 0.2, 2, stats.genextreme),
    "inverse gaussian": Case("inverse_gaussian(a, b)", 2, 3, _wald),
    "normal within": Case("truncated(normal(a, b), 0, 4)", 1, 2, lambda a, b: (stats.norm(a, b), 0, 4)),
    "normal from": Case("truncated(normal(a), below=b)", 1, 2, lambda a, b: (stats.norm(a), b)),
    "t up to": Case("truncated(student_t(a), above=b)", 7, 1, lambda a, b: (stats.t(a), -np.inf, b)),
    "gamma within": Case(
        "truncated(gamma(a, scale=b), below=1, above=6)", 2, 1.5, lambda a, b: (stats.gamma(a, 0, b), 1, 6)
    ),
    "lognormal up to": Case(
        "truncated(lognormal(a, b), below=0, above=3)",
        0.5,
        0.6,
        lambda a, b: (stats.lognorm(b, 0, np.exp(a)), 0, 3),
    ),
    "beta from": Case("truncated(beta(a, b), below=0.2)", 2, 3, lambda a, b: (stats.beta(a, b), 0.2)),
    "gev from": Case(
        "truncated(gev(loc=b, shape=a), below=0)", 0.2, 6, lambda a, b: (stats.genextreme(-a, b), 0)
    ),
    "twice within": Case(
        "truncated(truncated(laplace(a, b), below=0), -1, 3)", 1, 2, lambda a, b: (stats.laplace(a, b), 0, 3)
    ),
}
COUNTS = {
    "logit": Case("binomial(7, logistic(a - b))", 1, 0.6, lambda a, b: stats.binom(7, special.expit(a - b))),
    "probit": Case("geometric(normal_cdf(a * b))", -1, 0.6, lambda a, b: stats.geom(special.ndtr(a * b))),
    "negative binomial": Case("negative_binomial(n=a, p=b)", 2.5, 0.4, stats.nbinom),
    "categorical": Case(
        "categorical(p=[a, b, 0, 1 - a - b])",
        0.2,
        0.3,
        lambda a, b: _categories([a, b, 1 - a - b], [1, 2, 4]),
    ),
    "logits": Case(
        "categorical(logits=[0, a, b], values=[5, 0, 2])",
        0.2,
        -0.3,
        lambda a, b: _categories(np.exp([a, b, 0]), [0, 2, 5]),
    ),
    "no zeros": Case("truncated(poisson(a * b), below=1)", 0.5, 3, lambda a, b: (stats.poisson(a * b), 1)),
    "geometric within": Case(
        "truncated(geometric(a * b), 2, 6)", 0.5, 0.4, lambda a, b: (stats.geom(a * b), 2, 6)
    ),
    "negative binomial within": Case(
        "truncated(negative_binomial(size=a, mean=b), 2, 9)",
        2,
        5,
        lambda a, b: (stats.nbinom(a, a / (a + b)), 2, 9),
    ),
}
CASES = CONTINUOUS | COUNTS


def assert_fits(model, data, exact):
    """The fit's log-likelihood is the exact one, whose slopes vanish at the estimate."""
    result = glrsim.run({"task": "fit", "model": model, "data": data, "fit": list(model["parameters"])})
    found, errors = fitted(result)[["estimate", "std_error"]].to_numpy().T
    assert loglik(result)["estimate"] == pytest.approx(exact(*found), abs=1e-5), said(result)
    for step in np.diag(STEP * errors):
        assert abs(exact(*found + step) - exact(*found - step)) < 2 * STEP * 0.01
