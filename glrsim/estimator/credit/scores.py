"""Weights of mean zero whose product with any payoff is unbiased for its derivative in θ."""

from functools import cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.derive import rule
from glrsim.derive.coordinates import Variable
from glrsim.errors import NotApplicableError
from glrsim.model.codegen import vectorised
from glrsim.model.credit.contracts import Contract, KthToDefault, Tranche
from glrsim.model.credit.copulas import THETA, Copula, X, Y
from glrsim.model.credit.scenarios import Scenarios
from glrsim.model.laws.families import FAMILIES
from glrsim.model.laws.law import Law
from glrsim.model.process import Input

U = sp.Symbol("u", positive=True)


@cache
def glr_weights(copula: Copula) -> tuple[sp.Expr, sp.Expr]:
    """The weights r and d of one name, in X = −log(u) / Y (Peng, Fu, Hu, L'Ecuyer and Tuffin, eqs. 5, 6).

    The level ψ(−log(u) / Y) of each name holds its own uniform only, so the Jacobian is diagonal.
    """
    zero, one = sp.S.Zero, sp.S.One
    pivot = Variable(Input("u", Law(FAMILIES["uniform"], (zero, one))), U, zero, (zero, one))
    (velocity,) = rule.velocities([copula.generator.xreplace({X: -sp.log(U) / Y})], [pivot], THETA)
    r = _in_argument(velocity)
    flow = r.xreplace({X: -sp.log(U) / Y})
    if rule.edge_fluxes(flow, pivot):
        raise NotApplicableError(f"the GLR weight of the {copula.name} copula has an edge term. Use lr.")
    return r, _in_argument(rule.transport_weight(flow, pivot))


def _in_argument(expr: sp.Expr) -> sp.Expr:
    return sp.factor(expr.xreplace({U: sp.exp(-X * Y)}))


def glr_weight(scenarios: Scenarios) -> Floats:
    """∂log f(Y)/∂θ + Σ_i d(U_i, Y): equation 9 of the same paper."""
    portfolio = scenarios.portfolio
    weight = vectorised([glr_weights(portfolio.copula)[1]], [THETA], [Y], [X])
    return frailty_score(scenarios) + weight([portfolio.theta], [scenarios.frailty], [scenarios.arguments])[
        0
    ].sum(0)


@cache
def frailty_score_formula(copula: Copula) -> sp.Expr:
    return copula.log_density.diff(THETA)


def frailty_score(scenarios: Scenarios) -> Floats:
    portfolio = scenarios.portfolio
    score = vectorised([frailty_score_formula(portfolio.copula)], [THETA], [Y])
    return score([portfolio.theta], [scenarios.frailty])[0]


def lr_weight(contract: Contract, scenarios: Scenarios) -> Floats:
    """The score of the frailty and of as little about the defaults as decides the payment."""
    if isinstance(contract, Tranche):
        names = _indicator_scores(scenarios, contract.maturity)
    elif isinstance(contract, KthToDefault):
        names = _time_scores(scenarios, np.minimum(contract.ranked_times(scenarios)[1], contract.maturity))
    else:
        names = _time_scores(scenarios, np.inf)
    return frailty_score(scenarios) + names


def _indicator_scores(scenarios: Scenarios, maturity: float) -> Floats:
    """Σ_i Y ∂a_i/∂θ (D_i / p_i − 1), for default indicators D_i of probability p_i = 1 − exp(−Y a_i)."""
    growth = scenarios.portfolio.at_time("growth", maturity)[1]
    chance = np.maximum(1 - scenarios.survival(maturity), 1e-300)
    return (growth * scenarios.frailty * (scenarios.defaulted(maturity) / chance - 1)).sum(0)


def _time_scores(scenarios: Scenarios, horizon: float | Floats) -> Floats:
    """Of the default times censored at a stopping time: Σ_i 1{τ_i seen} ∂log(∂a/∂x)/∂θ − Y ∂a/∂θ."""
    seen = np.minimum(scenarios.times, horizon)
    growth, of_slope = scenarios.portfolio.at_time("score", seen)
    return ((scenarios.times <= horizon) * of_slope - scenarios.frailty * growth).sum(0)
