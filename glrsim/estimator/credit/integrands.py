"""The unbiased estimators, as integrands of two rows: the contract's value and its derivative in θ."""

from collections.abc import Callable

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.estimator.credit.conditional import value_and_derivative
from glrsim.estimator.credit.scores import frailty_score_formula, glr_weight, glr_weights, lr_weight
from glrsim.model.codegen import vectorised
from glrsim.model.credit.contracts import Contract, CustomPayoff, KthToDefault
from glrsim.model.credit.copulas import THETA, Y
from glrsim.model.credit.scenarios import Portfolio, Scenarios
from glrsim.sampling.averaging import CHUNK, Chunk, Design, Integrand, average
from glrsim.streams import Stream

_CELLS = 1 << 16  # names × samples at a time, so that the temporaries stay in cache
_BASELINE_SAMPLES = 2048


def chunk_size(portfolio: Portfolio) -> int:
    return min(CHUNK, max(_CELLS // len(portfolio.rates), 32))


def _integrand(portfolio: Portfolio, values: Callable[[Floats], Floats], spare: int = 0) -> Integrand:
    """The frailty takes the first dimension, where Sobol points are most even."""
    return Integrand(
        lambda chunk: values(chunk.uniforms), 1 + len(portfolio.rates) + spare, chunk_size(portfolio)
    )


def conditional(portfolio: Portfolio, contract: Contract) -> Integrand:
    if isinstance(contract, CustomPayoff):
        raise NotApplicableError(
            "conditional needs to know where the payment jumps, which a Python payoff does not tell. Use lr."
        )
    return _integrand(
        portfolio,
        lambda uniforms: value_and_derivative(portfolio, contract, uniforms),
        portfolio.copula.is_discrete,
    )


def ipa(portfolio: Portfolio, contract: Contract) -> Integrand:
    """Where the payment has no jumps, the conditional estimator has only its pathwise term left."""
    if isinstance(contract, CustomPayoff):
        cause = "a Python payoff cannot be differentiated, and may jump"
    elif not isinstance(contract, KthToDefault) or contract.losses.any():
        cause = "the payment jumps as theta moves a default across the maturity"
    elif portfolio.copula.is_discrete:
        cause = f"the frailty of the {portfolio.copula.name} copula is a count, which jumps as theta moves"
    else:
        return conditional(portfolio, contract)
    raise NotApplicableError(
        f"ipa does not apply: {cause}, and a pathwise derivative misses that. Use auto or glr."
    )


def glr(portfolio: Portfolio, contract: Contract) -> Integrand:
    glr_weights(portfolio.copula)
    return _weighted("glr", portfolio, contract, glr_weight, 0.0)


def lr(portfolio: Portfolio, contract: Contract, baseline: float = 0.0) -> Integrand:
    return _weighted("lr", portfolio, contract, lambda scenarios: lr_weight(contract, scenarios), baseline)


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
    weight: Callable[[Scenarios], Floats],
    baseline: float,
) -> Integrand:
    (score,) = vectorised([frailty_score_formula(portfolio.copula)], [THETA], [Y])([portfolio.theta], [2.0])
    if not np.isfinite(score):
        raise NotApplicableError(
            f"{name} does not apply at theta = {portfolio.theta:g}, where the frailty's support moves. "
            "Use conditional, or fd with 'scheme: forward'."
        )

    def values(uniforms: Floats) -> Floats:
        scenarios = portfolio.scenarios(uniforms[0], uniforms[1:])
        paid = contract.value(scenarios)
        return np.stack([paid, (paid - baseline) * weight(scenarios)])

    return _integrand(portfolio, values)
