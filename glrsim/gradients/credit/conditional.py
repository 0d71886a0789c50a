"""The conditional estimator, which integrates out one name at a time.

Given the frailty, the default times are independent, with distribution functions F_i. So

    d/dθ E[φ] = −Σ_i E[∫ dF_i/dθ (t) φ(dt, τ_−i)],

where φ(dt, τ_−i) holds the jumps and the slope of the payment as τ_i alone moves. A continuous frailty moves
with θ at a fixed quantile, which is part of dF_i/dθ. A frailty on 1, 2, … steps up at the copula's
`jump_rate` instead; the effect of that step is the same formula's derivative in the frailty, at a uniform
point between Y and Y + 1. The cost is a few passes over the names.
"""

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.models.credit.contracts import KthToDefault, Tranche
from glrsim.models.credit.copulas import THETA, Y, frailty_growth
from glrsim.models.credit.scenarios import Scenarios, Time


class _Shift:
    """How each name's distribution moves, as θ moves at the rate `direct` and log Y at the rate `growth`."""

    def __init__(self, scenarios: Scenarios, direct: float, growth: float | Floats) -> None:
        self.scenarios, self.portfolio = scenarios, scenarios.portfolio
        self.direct, self.growth = direct, growth

    def of_probability(self, time: float) -> Floats:
        """dF_i/dθ = exp(−Y a) Y (∂a/∂θ + a ∂log Y/∂θ)."""
        hazard, growth, _ = self.portfolio.at_time("growth", time)
        shift = self.scenarios.survival(time) * self.scenarios.frailty
        shift *= self.direct * growth + hazard * self.growth
        return shift

    def past(self, time: Floats, speed: Floats) -> Floats:
        """The derivative of F_i at a time that itself moves at `speed`."""
        hazard, growth, slope = self.portfolio.at_time("growth", time)
        moved = self.direct * growth + hazard * self.growth + slope * self.portfolio.rates[:, None] * speed
        return self.scenarios.survival_at(hazard) * self.scenarios.frailty * moved

    def of_time(self, time: Floats, rate: Floats) -> Floats:
        """dτ/dθ for a name of this rate that defaults at `time`."""
        hazard, growth, slope = self.portfolio.at_age("growth", rate * time)
        return -(self.direct * growth + hazard * self.growth) / (slope * rate)


def value_and_derivative(contract: Tranche | KthToDefault, scenarios: Scenarios, uniforms: Floats) -> Floats:
    """(2, samples), in θ. The first uniform drew the frailty, and the last serves a discrete one's step."""

    def along(shift: _Shift) -> tuple[Floats, Floats]:
        return _tranche(contract, shift) if isinstance(contract, Tranche) else _swap(contract, shift)

    portfolio, own = scenarios.portfolio, scenarios.uniforms
    copula, theta = portfolio.copula, portfolio.theta
    if not copula.is_discrete:
        return np.stack(along(_Shift(scenarios, 1.0, frailty_growth(copula, theta, uniforms[0]))))
    value, derivative = along(_Shift(scenarios, 1.0, 0.0))
    (rate,) = vectorised([copula.jump_rate], [THETA], [Y])([theta], [scenarios.frailty])
    between = Scenarios(portfolio, scenarios.frailty + uniforms[-1], own)
    return np.stack([value, derivative + along(_Shift(between, 0.0, rate / between.frailty))[1]])


def _tranche(tranche: Tranche, shift: _Shift) -> tuple[Floats, Floats]:
    """Σ_i dF_i(T)/dθ × (the tranche's loss with name i in default, less its loss without)."""
    value, overlap = _overlaps(tranche, shift.scenarios)
    return value, np.einsum("im,im->m", shift.of_probability(tranche.maturity), overlap)


def _overlaps(tranche: Tranche, scenarios: Scenarios) -> tuple[Floats, Floats]:
    """The payment, and what each name's default adds to it given the others."""
    losses = tranche.losses[:, None]
    own = scenarios.defaulted(tranche.maturity) * losses
    total = own.sum(0)
    without = np.subtract(total, own, out=own)
    overlap = np.minimum(without + losses, tranche.detachment)
    overlap -= np.maximum(without, tranche.attachment, out=without)
    np.maximum(overlap, 0.0, out=overlap)
    return tranche.absorbed(total), overlap


def _swap(swap: KthToDefault, shift: _Shift) -> tuple[Floats, Floats]:
    """MeasureName i is the k-th to default while τ_i lies between the others' defaults of ranks k − 1 and k.

    The protection jumps at both ends, where another name's loss takes the place of its own, and at maturity.
    In between the payment is smooth, and is differentiated along the path.

    Two names pass each other at the difference of their speeds, and each is charged half of that. Charging
    each its own speed is unbiased too, but the two large terms then cancel only on average.
    """
    scenarios, losses = shift.scenarios, swap.losses[:, None]
    times, ranked = scenarios.times, swap.ranked_times(scenarios)
    terms = np.stack([swap.losses, shift.portfolio.rates])
    lost, rates = np.stack([swap.of_defaulter(terms, scenarios, time) for time in ranked], axis=1)
    capped, protection = np.minimum(ranked, swap.maturity), swap.protection(ranked)
    speeds = shift.of_time(capped, np.where(rates > 0, rates, 1.0))
    premium, premium_slope = swap.premium(ranked[1])
    derivative = speeds[1] * (-swap.interest * protection[1] * lost[1] - premium_slope)
    if swap.losses.any():
        # Without name i, the others' ranks k − 1 and k are two of the three ranked times.
        ends = []
        for sign, moved_up, rank in ((-1, times < ranked[1], 0), (1, times <= ranked[1], 1)):
            time, speed, loss, paid = (
                np.where(moved_up, x[rank + 1], x[rank]) for x in (capped, speeds, lost, protection)
            )
            derivative += sign / 2 * np.einsum("im,im->m", paid * (losses - loss), shift.past(time, speed))
            ends.append(time)
        decides = (ends[0] < swap.maturity) & (ends[1] == swap.maturity)
        at_maturity = swap.losses @ (decides * shift.of_probability(swap.maturity))
        derivative += np.exp(-swap.interest * swap.maturity) * at_maturity
    return protection[1] * lost[1] - premium, derivative


def rate_derivatives(contract: Tranche | KthToDefault, scenarios: Scenarios) -> Floats:
    """(names, samples). A rate moves only its own name's time, at the speed −τ / λ."""
    portfolio, rates = scenarios.portfolio, scenarios.portfolio.rates[:, None]

    def density(time: Time) -> Floats:
        hazard, _, slope = portfolio.at_time("growth", time)
        return scenarios.survival_at(hazard) * scenarios.frailty * slope * rates

    at_maturity = density(contract.maturity) * contract.maturity / rates
    if isinstance(contract, Tranche):
        return at_maturity * _overlaps(contract, scenarios)[1]
    swap, times, losses = contract, scenarios.times, contract.losses[:, None]
    ranked = swap.ranked_times(scenarios)
    lost = np.array([swap.of_defaulter(swap.losses, scenarios, time) for time in ranked])
    capped, protection = np.minimum(ranked, swap.maturity), swap.protection(ranked)
    # What a unit of speed is worth to each of the three ranked names, and the terms of each name's own flow.
    worth, own, ends = np.zeros_like(ranked), np.zeros_like(times), []
    worth[1] = -swap.interest * protection[1] * lost[1] - swap.premium(ranked[1])[1]
    for sign, moved_up, rank in ((-1, times < ranked[1], 0), (1, times <= ranked[1], 1)):
        time, loss, paid = (np.where(moved_up, x[rank + 1], x[rank]) for x in (capped, lost, protection))
        flow = sign / 2 * paid * (losses - loss) * density(time)
        own += flow * time / rates
        worth[rank : rank + 2] += (flow * ~moved_up).sum(0), (flow * moved_up).sum(0)
        ends.append(time)
    decides = (ends[0] < swap.maturity) & (ends[1] == swap.maturity)
    own += np.exp(-swap.interest * swap.maturity) * losses * decides * at_maturity
    return own - sum((times == ranked[k]) * (worth[k] * capped[k]) for k in range(3)) / rates
