"""A contract's simulated value and its derivatives, by each estimator."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError, at_key
from glrsim.gradients.credit.conditional import rate_derivatives, value_and_derivative
from glrsim.gradients.credit.movers import Movers
from glrsim.gradients.credit.scores import (
    frailty_score_formula,
    glr_weight,
    glr_weights,
    lr_scores,
    require_fixed_support,
)
from glrsim.gradients.estimator import PART_SAMPLES, warmed
from glrsim.gradients.means import SampledMeans
from glrsim.gradients.sample_size import error_model
from glrsim.models.credit.build import CreditModel
from glrsim.models.credit.contracts import Contract, CustomPayoff, KthToDefault
from glrsim.models.credit.scenarios import Portfolio, Scenarios
from glrsim.numerics.averaging import CHUNK, Chunk, Design, Integrand, average
from glrsim.streams import Stream
from glrsim.symbolic.printing import show

_CELLS = 1 << 16  # names × samples at a time, so that the temporaries stay in cache
_BASELINE_SAMPLES = 2048
_PILOT_DRAWS, _FEWEST_PILOT_SAMPLES = 1 << 19, 1024  # names × samples, and samples
_WAYS = {
    "conditional": "integrates out one name's default time at a time, given the frailty and the other names",
    "ipa": "differentiates the premiums along the path",
    "lr": "weighs the payment by the score of the frailty and of the defaults that decide it",
    "glr": "weighs the payment by the frailty's score plus a weight d for each name",
}


class CreditMeans(SampledMeans):
    def __init__(self, settings: Any, subject: Any, wrt: Sequence[str], order: int) -> None:
        super().__init__(settings, subject, wrt, order)
        self.model: CreditModel = subject.model
        self.movers, self.method = Movers.of(self.model, wrt), settings.name
        self.part_samples = PART_SAMPLES * 10 // max(self.movers.count, 10)
        if self.method == "auto" and isinstance(self.model.contract, CustomPayoff):
            self.method = "lr"
            self.notes = ["uses lr with a baseline, which needs to know nothing about the payoff."]
        elif self.method == "auto":
            self.method = "conditional"
            self.notes = [
                "uses conditional, which is unbiased across the payment's jumps and has the least variance."
            ]
        with at_key(*["step"] * self.is_fd):
            self.choose_steps(error_model(settings))

    def at(self, values: Floats, baseline: Any = 0.0) -> Integrand:
        if self.is_fd:
            return payments(*self.model.at(values))
        make = {"conditional": conditional, "ipa": ipa, "glr": glr, "lr": partial(lr, baseline=baseline)}
        return make[self.method](*self.model.at(values), self.movers)  # type: ignore[operator]

    def baseline(self, stream: Stream) -> float:
        """The mean of a pilot sample, which leaves lr unbiased as it is not used again."""
        given = getattr(self.settings, "baseline", True)
        if given is not True or self.method != "lr":
            return float(given)
        pilot = payments(self.model.portfolio, self.model.contract)
        return float(average(pilot, Design(_BASELINE_SAMPLES), stream.child("baseline")).estimate[0])

    def pilot_size(self) -> int:
        return max(_PILOT_DRAWS // self.movers.count, _FEWEST_PILOT_SAMPLES)

    def integrand(self, stream: Stream) -> Integrand:
        return warmed(super().integrand(stream), stream)

    def explain(self, latex: bool) -> Iterator[str]:
        if self.is_fd:
            yield from super().explain(latex)
            return
        method, copula = self.method, self.model.portfolio.copula
        yield f"  {method} {_WAYS[method]}."
        if self.movers.has_losses:
            yield "  The derivatives in the losses are those of the payment itself."
        if method in ("glr", "lr"):
            yield f"  score of the frailty y: {show(frailty_score_formula(copula), latex)}"
        if method == "glr":
            r, d = glr_weights(copula)
            yield f"  with x = -log(u)/y, r = {show(r, latex)}, which vanishes at both edges"
            yield f"  d = {show(d, latex)}"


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


def payments(portfolio: Portfolio, contract: Contract) -> Integrand:
    def values(chunk: Chunk) -> Floats:
        return contract.value(portfolio.scenarios(chunk.uniforms[0], chunk.uniforms[1:]))[None]

    return Integrand(values, 1 + len(portfolio.rates), chunk_size(portfolio))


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
