"""Models whose mean is known in closed form or by quadrature, and which estimators must serve them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import exp, gamma, log, sqrt
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import glrsim
from glrsim.tasks.registry import make_task

Phi = special.ndtr
NORMAL, EXP, UNIFORM = "normal(0, 1)", "exponential(rate=1)", "uniform(0, 1)"
CLAIMS = "compound(count=poisson(mean={}), size=exponential(rate={}))"


@dataclass(frozen=True)
class Case:
    inputs: dict[str, str]
    output: str | Callable
    t: float
    mean: Callable[[float], float]
    valid: str  # the unbiased estimators that apply; every other must refuse
    model: dict = field(default_factory=dict)
    run: dict = field(default_factory=dict)

    @property
    def derivative(self) -> float:
        return (self.mean(self.t + 1e-5) - self.mean(self.t - 1e-5)) / 2e-5

    def config(self, estimator, **more) -> dict:
        model = {"parameters": {"t": self.t}, "inputs": self.inputs, "output": self.output, **self.model}
        return {"task": "sensitivity", "model": model, "estimator": estimator, **self.run, **more}


def build(config):
    return make_task(config, Path())


def tables(config, seed=1) -> dict[str, pd.DataFrame]:
    result = glrsim.run({**config, "seed": seed}, jobs=1)
    assert result.complete, result.failures
    return result.tables


def derivatives(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["quantity"] == "derivative"]


def normal_mean(function) -> float:
    x, weights = special.roots_hermitenorm(120)
    return float(weights @ function(x) / weights.sum())


def phi(x):
    return np.exp(-x * x / 2) / sqrt(2 * np.pi)


def poisson_mean(rate, function) -> float:
    n = np.arange(80)
    return float(np.exp(n * log(rate) - rate - special.gammaln(n + 1)) @ function(n))


def claims_tail(count, rate, level) -> float:
    return poisson_mean(count, lambda n: (n > 0) * special.gammaincc(np.maximum(n, 1), rate * level))


def call_price(spot, sigma, strike=1.0) -> float:
    d = log(spot / strike) / sigma + sigma / 2
    return spot * Phi(d) - strike * Phi(d - sigma)


def ar_variance(t, steps) -> float:
    return sum(t ** (2 * k) for k in range(steps))


def mm1_mean_time(service_rate, customers, arrival_rate=1.0) -> float:
    """By the chain of the number of customers that each arrival finds."""
    leaves, found, total = service_rate / (service_rate + arrival_rate), np.array([1.0]), 0.0
    for _ in range(customers):
        total += found @ np.arange(1, len(found) + 1) / service_rate
        after = np.zeros(len(found) + 1)
        for present, chance in enumerate(found, start=1):
            after[0] += chance * leaves**present
            after[1 : present + 1] += chance * (1 - leaves) * leaves ** np.arange(present)[::-1]
        found = after
    return total / customers


def stays_below(level, drift, steps) -> float:
    """That a Gaussian random walk from 0 does, by Gauss-Legendre quadrature at each step."""
    nodes, weights = special.roots_legendre(80)
    x, weights = level - 6 + 6 * nodes, 6 * weights
    density = phi(x - drift)
    for _ in range(steps - 1):
        density = phi(x[:, None] - x - drift) @ (weights * density)
    return float(weights @ density)


def mean_stock(room, steps) -> float:
    """Demands have mean 1, and the number in a cycle is 1 + Poisson(room)."""
    starts, used = np.zeros(steps), np.zeros(steps)  # that a cycle starts at a step; the mean used by its end
    starts[0] = 1
    for start in range(steps):
        for age in range(steps - start):
            lasts = special.gammainc(age, room) if age else 1.0
            used[start + age] += starts[start] * (age * special.gammainc(age + 1, room) + lasts)
            if start + age + 1 < steps:
                starts[start + age + 1] += starts[start] * (lasts - special.gammainc(age + 1, room))
    return 3 - used.mean()


def threshold_mean(level, steps) -> float:
    above = Phi(-level)
    for _ in range(steps - 1):
        above = above * Phi(1 - level) + (1 - above) * Phi(-level)
    return above


ALL, JUMP, DENSITY = "ipa lr glr conditional", "glr conditional", "lr glr conditional"
XY, NORMALS = {"x": EXP, "y": EXP}, {"x": NORMAL, "y": NORMAL}
STOCK = {"s": "lognormal(mu=-t^2 / 2, sigma=t)"}

CASES = {
    "moment": Case({"x": "exponential(rate=t)"}, "x^2", 2, lambda t: 2 / t**2, ALL),
    "threshold": Case(XY, "x < t * y", 1.5, lambda t: t / (1 + t), JUMP),
    "maximum": Case(XY, "max(x, t * y)", 1.5, lambda t: 1 + t - t / (1 + t), "ipa " + JUMP),
    "vega": Case(STOCK, "max(s - 1, 0)", 0.3, lambda t: call_price(1, t), ALL),
    "seamless": Case(
        {"s": "lognormal(mu=-0.045, sigma=0.3)"},
        "if(t * s > 1, t * s - 1, 0)",
        1.1,
        lambda t: call_price(t, 0.3),
        "ipa " + JUMP,
    ),
    "digital": Case(
        STOCK, "exp(-t) * (s > 1 + t)", 0.3, lambda t: exp(-t) * Phi(-log(1 + t) / t - t / 2), JUMP
    ),
    "smooth factor": Case({"x": EXP}, "t * x * (x < t)", 1.2, lambda t: t * (1 - (1 + t) * exp(-t)), JUMP),
    "full Jacobian": Case(
        NORMALS,
        "x + y < t and x - y < 2 * t",
        0.4,
        lambda t: Phi(t / sqrt(2)) * Phi(2 * t / sqrt(2)),
        JUMP,
    ),
    "resting jump": Case(XY, "x + y < t and x > 0.5", 2, lambda t: exp(-0.5) - exp(-t) * (t + 0.5), JUMP),
    "window": Case({"x": EXP}, "1 < t * x < 2", 0.8, lambda t: exp(-1 / t) - exp(-2 / t), JUMP),
    "singular": Case({"x": EXP}, "t < x < 3 * t", 0.3, lambda t: exp(-t) - exp(-3 * t), "conditional"),
    "two terms": Case({"x": EXP}, "(x > t) - (x > 3 * t)", 0.3, lambda t: exp(-t) - exp(-3 * t), JUMP),
    "two roots": Case({"x": NORMAL}, "x^2 < t", 1.3, lambda t: 2 * Phi(sqrt(t)) - 1, "conditional"),
    "folded": Case({"x": NORMAL}, "abs(x) < t", 1.3, lambda t: 2 * Phi(t) - 1, "conditional"),
    "largest": Case({**XY, "z": EXP}, "max(x, y, z) < t", 1.5, lambda t: (1 - exp(-t)) ** 3, "conditional"),
    "atom": Case(XY, "max(x - t * y, 0) == 0", 1.5, lambda t: t / (1 + t), JUMP),
    "sold out": Case({"x": EXP}, "min(2 * x, t) >= t", 1.5, lambda t: exp(-t / 2), JUMP),
    "idle server": Case(
        {"s": "exponential(rate=t)", "a": EXP},
        "max(previous + s - a, 0)",
        1.5,
        lambda t: (t / (1 + t)) ** 2 * (1 + 1 / (1 + t)),
        DENSITY,
        {"initial": 0},
        {"horizon": 3, "measure": {"final": "previous == 0"}},
    ),
    "uniform edges": Case(
        {"x": UNIFORM, "y": UNIFORM}, "x + y < t", 1.3, lambda t: 1 - (2 - t) ** 2 / 2, JUMP
    ),
    "moving support": Case({"x": "uniform(t, 3 * t)"}, "x > 2", 0.9, lambda t: (3 * t - 2) / (2 * t), JUMP),
    "no closed form": Case({"x": NORMAL}, "x + tanh(x) < t + tanh(t)", 0.4, Phi, "glr"),
    "floor": Case({"x": EXP}, "floor(t * x)", 1.4, lambda t: 1 / (exp(1 / t) - 1), "glr"),
    "shape": Case(
        {"x": "gamma(shape=t, rate=2)"}, "x > t / 3", 3, lambda t: special.gammaincc(t, 2 * t / 3), JUMP
    ),
    "beta": Case({"x": "beta(t, 2)"}, "x", 1.5, lambda t: t / (t + 2), DENSITY),
    "weibull": Case({"x": "weibull(shape=t, scale=2)"}, "x", 0.9, lambda t: 2 * gamma(1 + 1 / t), ALL),
    "hierarchy": Case(
        {"m": "normal(t, 1)", "x": "normal(m, t)"}, "x > 0", 0.8, lambda t: Phi(t / sqrt(1 + t * t)), DENSITY
    ),
    "bernoulli": Case(
        {"x": NORMAL, "b": "bernoulli(p=logistic(t + x))"},
        "b * x",
        0.7,
        lambda t: normal_mean(lambda x: x * special.expit(t + x)),
        DENSITY,
    ),
    "mixture": Case(
        {"b": "bernoulli(p=0.3)", **NORMALS},
        "b * x + y < t",
        0.5,
        lambda t: 0.3 * Phi(t / sqrt(2)) + 0.7 * Phi(t),
        JUMP,
    ),
    "poisson": Case({"n": "poisson(mean=t)"}, "n >= 3", 2.5, lambda t: special.pdtrc(2, t), DENSITY),
    "count times size": Case(
        {"n": "poisson(mean=2)", "x": EXP},
        "n * x > t",
        1.5,
        lambda t: poisson_mean(2, lambda n: (n > 0) * np.exp(-t / np.maximum(n, 1))),
        "conditional",
    ),
    "geometric": Case({"n": "geometric(p=t)"}, "n", 0.4, lambda t: 1 / t, DENSITY),
    "claim count": Case({"c": CLAIMS.format("t", 1)}, "c > 4", 3, lambda t: claims_tail(t, 1, 4), DENSITY),
    "claim size": Case({"c": CLAIMS.format(3, "t")}, "c > 4", 1, lambda t: claims_tail(3, t, 4), DENSITY),
    "claim level": Case(
        {"c": CLAIMS.format(2, 1)}, "c > t", 2, lambda t: claims_tail(2, 1, t), "conditional"
    ),
    "stop loss": Case(  # a geometric sum of exponentials is exponential
        {"c": "compound(count=geometric(p=0.5), size=exponential(mean=t))"},
        "max(c - 2, 0)",
        1.2,
        lambda t: 2 * t * exp(-1 / t),
        ALL,
    ),
    "queue": Case(
        {"s": "exponential(rate=t)", "a": EXP},
        "max(0, previous - a) + s",
        1.5,
        lambda t: mm1_mean_time(t, 6),
        ALL,
        {"initial": 0},
        {"horizon": 6},
    ),
    "autoregression": Case(
        {"e": NORMAL},
        "t * previous + e",
        0.7,
        lambda t: Phi(-1 / sqrt(ar_variance(t, 6))),
        JUMP,
        {"initial": NORMAL},
        {"horizon": 5, "measure": {"final": "output > 1"}},
    ),
    "law of previous": Case(
        {"x": "normal(t * previous, 1)"},
        "x",
        0.6,
        lambda t: sum(ar_variance(t, k) + t ** (2 * k + 2) for k in (1, 2, 3)),
        "ipa " + JUMP,
        {"initial": "t"},
        {"horizon": 3, "measure": {"total": "output^2"}},
    ),
    "hidden regime": Case(
        {"flip": "bernoulli(p=t)", "y": "normal(2 * regime, 1)"},
        "y",
        0.2,
        lambda t: np.mean([1 - (1 - 2 * t) ** k for k in (1, 2, 3, 4)]),
        DENSITY,
        {"state": {"regime": {"initial": 0, "next": "abs(regime - flip)"}}},
        {"horizon": 4},
    ),
    "first passage": Case(
        {"x": EXP},
        "hit",
        2,
        lambda t: 1 - (1 - exp(-t)) ** 3,
        "conditional",
        {"state": {"hit": {"initial": 0, "next": "max(hit, x > t)"}}},
        {"horizon": 3, "measure": {"final": "output"}},
    ),
    "barrier": Case(
        {"e": "normal(t, 1)"},
        "alive",
        0.3,
        lambda t: stays_below(1 + t, t, 3),
        JUMP,
        {
            "state": {
                "x": {"initial": 0, "next": "x + e"},
                "alive": {"initial": 1, "next": "alive * (x + e < 1 + t)"},
            }
        },
        {"horizon": 3, "measure": {"final": "output"}},
    ),
    "inventory": Case(  # the stock is restored to 3 once it is below t
        {"d": EXP},
        "if(previous < t, 3, previous) - d",
        1.2,
        lambda t: mean_stock(3 - t, 6),
        "conditional",
        {"initial": 3},
        {"horizon": 6},
    ),
    "regime by threshold": Case(
        {"e": NORMAL},
        "e + (previous > t)",
        0.4,
        lambda t: threshold_mean(t, 5),
        JUMP,
        {"initial": NORMAL},
        {"horizon": 5, "measure": {"final": "output"}},
    ),
    "independent steps": Case(
        {"x": "normal(t, 1)"},
        "x > 0",
        0.3,
        lambda t: 2 * Phi(t),
        DENSITY,
        run={"horizon": 2, "measure": {"total": "output"}},
    ),
    "python": Case(
        {"x": "normal(t, 1)"},
        lambda x: np.where(x > 0, x, -1),
        0.3,
        lambda t: t * Phi(t) + phi(t) - Phi(-t),
        "lr glr",
    ),
    "python of a let": Case(
        XY, lambda g: g > 0, 1.5, lambda t: t / (1 + t), "glr", {"let": {"g": "t * y - x"}}
    ),
    "python of a parameter": Case({"x": EXP}, lambda x, t: x > t, 1, lambda t: exp(-t), ""),
    "hidden jump": Case({"x": NORMAL}, "(x - t) / abs(x - t)", 0.5, lambda t: 1 - 2 * Phi(t), "glr"),
}
