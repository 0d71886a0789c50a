"""Weights of mean zero whose product with any payoff is unbiased for its derivative in θ or a rate."""

from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning import rule
from glrsim.conditioning.rule import Variable
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import Input
from glrsim.distributions.law import Law
from glrsim.errors import NotApplicableError
from glrsim.gradients.credit.movers import Movers
from glrsim.models.credit.contracts import Contract, KthToDefault, Tranche
from glrsim.models.credit.copulas import THETA, Copula, X, Y
from glrsim.models.credit.scenarios import Portfolio, Scenarios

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


def require_fixed_support(method: str, portfolio: Portfolio, remedy: str) -> None:
    (score,) = vectorised([frailty_score_formula(portfolio.copula)], [THETA], [Y])([portfolio.theta], [2.0])
    if not np.isfinite(score):
        raise NotApplicableError(
            f"{method} does not apply at theta = {portfolio.theta:g}, where the frailty's support moves. "
            + remedy
        )


def lr_scores(contract: Contract, scenarios: Scenarios, movers: Movers) -> Floats:
    """(P, samples): the scores of the frailty and of as little about the defaults as decides the payment."""
    if isinstance(contract, Tranche):
        of_theta, of_rates = _indicator_scores(scenarios, contract.maturity, movers)
    elif isinstance(contract, KthToDefault):
        seen = np.minimum(contract.ranked_times(scenarios)[1], contract.maturity)
        of_theta, of_rates = _time_scores(scenarios, seen, movers)
    else:
        of_theta, of_rates = _time_scores(scenarios, np.inf, movers)
    theta = None if of_theta is None else frailty_score(scenarios) + of_theta.sum(0)
    return movers.rows(len(scenarios.frailty), theta, of_rates, None)


def _indicator_scores(scenarios: Scenarios, maturity: float, movers: Movers) -> tuple[Any, Any]:
    """Y ∂a_i (D_i / p_i − 1), for default indicators D_i of probability p_i = 1 − exp(−Y a_i)."""
    _, growth, slope = scenarios.portfolio.at_time("growth", maturity)
    chance = np.maximum(1 - scenarios.survival(maturity), 1e-300)
    shared = scenarios.frailty * (scenarios.defaulted(maturity) / chance - 1)
    return (
        growth * shared if movers.has_theta else None,
        slope * maturity * shared if movers.has_rates else None,
    )


def _time_scores(scenarios: Scenarios, horizon: float | Floats, movers: Movers) -> tuple[Any, Any]:
    """Of the default times censored at a stopping time: 1{τ_i seen} ∂log(λ_i ∂a/∂x) − Y ∂a."""
    portfolio, seen, is_seen = (
        scenarios.portfolio,
        np.minimum(scenarios.times, horizon),
        scenarios.times <= horizon,
    )
    of_theta = of_rates = None
    if movers.has_theta:
        growth, of_slope = portfolio.at_time("score", seen)
        of_theta = is_seen * of_slope - scenarios.frailty * growth
    if movers.has_rates:
        slope, bend = portfolio.at_time("pace", seen)
        of_rates = is_seen * (1 / portfolio.rates[:, None] + bend * seen) - scenarios.frailty * slope * seen
    return of_theta, of_rates
