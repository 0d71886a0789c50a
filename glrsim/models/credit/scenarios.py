"""Simulated defaults of a portfolio.

Name i defaults at τ_i = −log(V_i) / λ_i. Given the frailty Y the names are independent, and name i survives
to time t with probability exp(−Y a(λ_i t)), where a(s) = ψ^-1(exp(−s)) is the copula's `hazard`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats
from glrsim.compile.codegen import vectorised
from glrsim.models.credit.copulas import THETA, Copula, X, draw_frailty

Time = float | Floats  # one for all samples, one for each sample, or one for each name and sample

_MOST_EXPONENT = 690.0  # of θλt. By then a name has defaulted for certain, and its hazard is still finite.


@dataclass(frozen=True)
class Formulas:
    """NumPy functions of ([θ], [x])."""

    age: Callable[..., list[Any]]  # −log ψ(x), which undoes `hazard`
    hazard: Callable[..., list[Any]]  # a
    growth: Callable[..., list[Any]]  # a, ∂a/∂θ and ∂a/∂x
    score: Callable[..., list[Any]]  # ∂a/∂θ and ∂log(∂a/∂x)/∂θ
    pace: Callable[..., list[Any]]  # ∂a/∂x and ∂log(∂a/∂x)/∂x


@cache
def formulas(copula: Copula) -> Formulas:
    a, slope = copula.hazard, sp.factor(copula.hazard.diff(X))
    groups = [
        [-sp.expand_log(sp.log(copula.generator), force=True)],
        [a],
        [a, a.diff(THETA), a.diff(X)],
        [a.diff(THETA), sp.factor(slope.diff(THETA) / slope)],
        [a.diff(X), sp.factor(slope.diff(X) / slope)],
    ]
    return Formulas(*(vectorised(exprs, [THETA], [X]) for exprs in groups))


@dataclass(frozen=True, eq=False)
class Portfolio:
    copula: Copula
    theta: float
    rates: Floats

    def scenarios(self, frailty_uniforms: Floats, uniforms: Floats) -> "Scenarios":
        """From (samples,) and (names, samples) uniform numbers."""
        return Scenarios(self, draw_frailty(self.copula, self.theta, frailty_uniforms), uniforms)

    def at_time(self, formula: str, time: Time) -> list[Any]:
        """One of the copula's `Formulas` at λ_i × time, with names along the first axis."""
        return self.at_age(formula, self.rates[:, None] * time)

    def at_age(self, formula: str, age: Floats) -> list[Any]:
        age = np.minimum(age, _MOST_EXPONENT / max(self.theta, 1.0))
        return getattr(formulas(self.copula), formula)([self.theta], [age])


class Scenarios:
    """Arrays are (names, samples), and each is worked out only if it is asked for."""

    def __init__(self, portfolio: Portfolio, frailty: Floats, uniforms: Floats) -> None:
        self.portfolio, self.frailty, self.uniforms = portfolio, frailty, uniforms
        self._survival: dict[float, Floats] = {}

    @cached_property
    def arguments(self) -> Floats:
        """Of the generator: −log(U_i) / Y."""
        return np.log(self.uniforms) * (-1 / self.frailty)

    @cached_property
    def times(self) -> Floats:
        portfolio = self.portfolio
        return (
            formulas(portfolio.copula).age([portfolio.theta], [self.arguments])[0] / portfolio.rates[:, None]
        )

    def survival(self, time: float) -> Floats:
        """P(τ_i > time | Y)."""
        if time not in self._survival:
            self._survival[time] = self.survival_at(self.portfolio.at_time("hazard", time)[0])
        return self._survival[time]

    def survival_at(self, hazard: Floats) -> Floats:
        exponent = hazard * -self.frailty
        return np.exp(exponent, out=exponent)

    def defaulted(self, time: float) -> Bools:
        return self.uniforms > self.survival(time)
