"""The unbiased estimators, as integrands: the contract's value, and then its derivatives."""

from collections.abc import Callable

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.estimator.credit.conditional import rate_derivatives, value_and_derivative
from glrsim.estimator.credit.movers import Movers
from glrsim.estimator.credit.scores import glr_weight, glr_weights, lr_scores, require_fixed_support
from glrsim.model.credit.contracts import Contract, CustomPayoff, KthToDefault
from glrsim.model.credit.scenarios import Portfolio, Scenarios
from glrsim.sampling.averaging import CHUNK, Chunk, Design, Integrand, average
from glrsim.streams import Stream

_CELLS = 1 << 16  # names × samples at a time, so that the temporaries stay in cache
_BASELINE_SAMPLES = 2048


def chunk_size(portfolio: Portfolio) -> int:
    return min(CHUNK, max(_CELLS // len(portfolio.rates), 32))


def _integrand(
    portfolio: Portfolio,
    contract: Contract,
    movers: Movers,
    values: Callable[[Scenarios, Floats], Floats],
    spare: int = 0,
) -> Integrand:
    """`values` leaves out the losses. The frailty comes first, where Sobol points are most even."""

    def with_losses(chunk: Chunk) -> Floats:
        scenarios = portfolio.scenarios(chunk.uniforms[0], chunk.uniforms[1 : 1 + movers.count])
        rows = values(scenarios, chunk.uniforms)
        if movers.has_losses:
            rows[1:] += loss_slopes(contract, scenarios, movers)
        return rows

    return Integrand(with_losses, 1 + movers.count + spare, chunk_size(portfolio))


def loss_slopes(contract: Contract, scenarios: Scenarios, movers: Movers) -> Floats:
    """(P, samples). The payment has no jump in a loss, so every estimator takes these."""
    has_any = movers.has_losses and not isinstance(contract, CustomPayoff)
    slopes = contract.loss_slopes(scenarios) if has_any else None  # type: ignore[union-attr]
    return movers.rows(len(scenarios.frailty), None, None, slopes)


def conditional(portfolio: Portfolio, contract: Contract, movers: Movers) -> Integrand:
    if isinstance(contract, CustomPayoff):
        raise NotApplicableError(
            "conditional needs to know where the payment jumps, which a Python payoff does not tell. Use lr."
        )

    def values(scenarios: Scenarios, uniforms: Floats) -> Floats:
        paid, theta = (
            value_and_derivative(contract, scenarios, uniforms)
            if movers.has_theta
            else (contract.value(scenarios), None)
        )
        rates = rate_derivatives(contract, scenarios) if movers.has_rates else None
        return np.vstack([paid, movers.rows(len(paid), theta, rates, None)])

    return _integrand(portfolio, contract, movers, values, portfolio.copula.is_discrete)


def ipa(portfolio: Portfolio, contract: Contract, movers: Movers) -> Integrand:
    """Where the payment has no jumps, the conditional estimator has only its pathwise term left."""
    mover = "theta" if movers.has_theta else "a rate" if movers.has_rates else None
    if isinstance(contract, CustomPayoff):
        cause = "a Python payoff cannot be differentiated, and may jump"
    elif mover and (not isinstance(contract, KthToDefault) or contract.losses.any()):
        cause = f"the payment jumps as {mover} moves a default across the maturity"
    elif movers.has_theta and portfolio.copula.is_discrete:
        cause = f"the frailty of the {portfolio.copula.name} copula is a count, which jumps as theta moves"
    else:
        return conditional(portfolio, contract, movers)
    raise NotApplicableError(
        f"ipa does not apply: {cause}, and a pathwise derivative misses that. "
        f"Use auto or {'lr' if movers.has_rates else 'glr'}."
    )


def glr(portfolio: Portfolio, contract: Contract, movers: Movers) -> Integrand:
    if movers.has_rates:
        raise NotApplicableError("glr has weights for theta, and none for the rates. Use auto or lr.")
    glr_weights(portfolio.copula)

    def weights(scenarios: Scenarios) -> Floats:
        theta = glr_weight(scenarios) if movers.has_theta else None
        return movers.rows(len(scenarios.frailty), theta, None, None)

    return _weighted("glr", portfolio, contract, movers, weights, 0.0)


def lr(portfolio: Portfolio, contract: Contract, movers: Movers, baseline: float = 0.0) -> Integrand:
    return _weighted("lr", portfolio, contract, movers, lambda x: lr_scores(contract, x, movers), baseline)


def pilot_mean(portfolio: Portfolio, contract: Contract, stream: Stream) -> float:
    """A baseline. It leaves lr unbiased, as its samples are not used again."""

    def values(chunk: Chunk) -> Floats:
        return contract.value(portfolio.scenarios(chunk.uniforms[0], chunk.uniforms[1:]))[None]

    pilot = Integrand(values, 1 + len(portfolio.rates), chunk_size(portfolio))
    return float(average(pilot, Design(_BASELINE_SAMPLES), stream).estimate[0])


def _weighted(
    name: str,
    portfolio: Portfolio,
    contract: Contract,
    movers: Movers,
    weights: Callable[[Scenarios], Floats],
    baseline: float,
) -> Integrand:
    if movers.has_theta:
        require_fixed_support(name, portfolio, "Use conditional, or fd with 'scheme: forward'.")

    def values(scenarios: Scenarios, uniforms: Floats) -> Floats:
        paid = contract.value(scenarios)
        return np.vstack([paid, (paid - baseline) * weights(scenarios)])

    return _integrand(portfolio, contract, movers, values)
