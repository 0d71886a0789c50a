"""The exact law of a tranche's loss.

Given the frailty the names default independently, so adding one name at a time gives the law of the loss
(Andersen, Sidenius and Basu 2003). Quadrature then averages it over the frailty.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import vectorised
from glrsim.gradients.credit.movers import Movers
from glrsim.gradients.estimator import NotExactError
from glrsim.gradients.laws.tally import Outcomes
from glrsim.models.credit.contracts import Tranche
from glrsim.models.credit.copulas import REACH, THETA, Y, draw_frailty, frailty_growth
from glrsim.models.credit.scenarios import Portfolio

QUICK_WORK, MOST_WORK = 2e8, 1e10  # values of the loss × names × rows × frailties; about 1 s, and a minute

_DIGITS = 14  # of the total loss, to which sums are compared
_FIRST_NODES, _USUAL_NODES = 64, 256
_SETTLED = 1e-6  # the change at one halving, whose square is about the error left
_LEFT_OUT = 1e-14  # of a discrete frailty's probability
_BLOCK = 1 << 18


def tranche_outcomes(portfolio: Portfolio, tranche: Tranche, movers: Movers, most_work: float) -> Outcomes:
    """Raises NotExactError if it would take more work."""
    recursion = _LossRecursion(portfolio, tranche, movers, most_work)
    law = recursion.over_counts() if portfolio.copula.is_discrete else recursion.over_quantiles()
    is_loss, loss = (movers.places > movers.count)[:, None], recursion.levels
    inside, offset = tranche.slopes(loss)
    flows = (inside * law[1:] + offset * law[0]) * is_loss
    return Outcomes(tranche.absorbed(loss), np.vstack([law[0], law[1:] * ~is_loss, flows]))


def has_equal_sums(losses: Floats) -> bool:
    """Whether different sets of defaults are seen to give the same loss."""
    units, sums = np.rint(losses / _unit(losses)), np.zeros(1)
    for each in units[:16]:
        sums = np.append(sums, sums + each)
    return len(np.unique(sums)) < len(sums) or len(np.unique(units)) < len(units)


def _unit(losses: Floats) -> float:
    return 10.0 ** (math.floor(math.log10(losses.sum())) - _DIGITS)


class _LossRecursion:
    """Its rows are the probability, then its slope in theta or a rate, or its part in which a name defaults.

    All losses beyond the tranche count as one.
    """

    def __init__(self, portfolio: Portfolio, tranche: Tranche, movers: Movers, most_work: float) -> None:
        self.portfolio, self.maturity, self.movers, self.left = portfolio, tranche.maturity, movers, most_work
        unit, sums, self.cost = _unit(tranche.losses), np.zeros(1, dtype=np.int64), 0
        beyond = int(tranche.detachment * (1 + 1e-9) / unit) + 1
        self.steps: list[
            tuple[int, Ints, Ints]
        ] = []  # the new size, and the places without and with a default
        for loss in np.rint(tranche.losses / unit).astype(np.int64):
            raised = np.minimum(sums + loss, beyond)
            merged = np.union1d(sums, raised)
            self.steps.append((len(merged), np.searchsorted(merged, sums), np.searchsorted(merged, raised)))
            sums, self.cost = merged, self.cost + len(merged) * (1 + len(movers.places))
            if self.cost * _USUAL_NODES > most_work:
                raise NotExactError(
                    "the portfolio's loss takes too many values. It would take few if the losses were "
                    "multiples of one amount"
                )
        self.levels = sums.astype(float) * unit

    def over_quantiles(self) -> Floats:
        """By the trapezoid rule in the frailty's log odds, halving the step until that changes nothing."""
        copula, theta = self.portfolio.copula, self.portfolio.theta

        def summed(log_odds: Floats) -> Floats:
            u = special.expit(log_odds)
            weights = np.array([u * special.expit(-log_odds), 0 * u])
            return self._averaged(draw_frailty(copula, theta, u), frailty_growth(copula, theta, u), weights)

        count = _FIRST_NODES
        total = summed(np.linspace(-REACH, REACH, count + 1))
        while True:
            before = total / total[0].sum()
            total = total + summed(REACH * (2 * (np.arange(count) + 0.5) / count - 1))
            law, count = total / total[0].sum(), 2 * count
            if (np.abs(law - before).sum(1) <= _SETTLED * np.maximum(np.abs(law).sum(1), _SETTLED)).all():
                return law

    def over_counts(self) -> Floats:
        """P(Y > y) has the slope jump_rate × P(Y = y), which gives each probability's slope."""
        copula, theta = self.portfolio.copula, self.portfolio.theta
        counts = np.arange(1.0, float(copula.quantile(np.array(1 - _LEFT_OUT), theta)) + 2)
        log_mass, rate = vectorised([copula.log_density, copula.jump_rate], [THETA], [Y])([theta], [counts])
        mass = np.exp(log_mass) if theta else (counts == 1).astype(float)
        return self._averaged(counts, 0 * counts, np.array([mass, -np.diff(rate * mass, prepend=0)]))

    def _averaged(self, frailty: Floats, growth: Floats, weights: Floats) -> Floats:
        """(rows, levels). `weights` has each frailty's weight, and the weight's slope in theta."""
        if (left := self.left - self.cost * len(frailty)) < 0:
            raise NotExactError("the average over the frailty would take too many points")
        self.left, total = left, np.zeros((1 + len(self.movers.places), len(self.levels)))
        size = max(_BLOCK // total.size, 4)
        for first in range(0, len(frailty), size):
            own = slice(first, first + size)
            law = self._given(frailty[own], growth[own])
            total += (law @ weights[0, own]).T
            total[1:][self.movers.places == 0] += law[:, 0] @ weights[1, own]
        return total

    def _given(self, frailty: Floats, growth: Floats) -> Floats:
        """(levels, rows, frailties)."""
        law = np.zeros((1, 1 + len(self.movers.places), len(frailty)))
        law[0, 0] = 1.0
        for (size, kept, raised), chances in zip(self.steps, self._chances(frailty, growth), strict=True):
            survival, default, changes = chances
            stays, moves = law * survival, law * default
            for row, of_survival, of_default in changes:
                stays[:, row] += law[:, 0] * of_survival
                moves[:, row] += law[:, 0] * of_default
            law, top = np.zeros((size, *law.shape[1:])), np.searchsorted(raised, raised[-1])
            law[kept] = stays
            law[raised[:top]] += moves[:top]
            law[raised[-1]] += moves[top:].sum(0)
        return law

    def _chances(self, frailty: Floats, growth: Floats) -> Iterator[tuple[Floats, Floats, list[Any]]]:
        """For each name, its chances to survive and to default, and what it adds to both in some rows."""
        hazard, in_theta, slope = np.broadcast_arrays(*self.portfolio.at_time("growth", self.maturity))
        rows, count = {place: 1 + k for k, place in enumerate(self.movers.places.tolist())}, self.movers.count
        for name in range(count):
            with np.errstate(over="ignore"):
                exponent = -hazard[name] * frailty
            survival, default = np.exp(exponent), -np.expm1(exponent)
            of_theta = survival * frailty * (in_theta[name] + hazard[name] * growth)
            of_rate = survival * frailty * slope[name] * self.maturity
            changes = {
                0: (-of_theta, of_theta),
                1 + name: (-of_rate, of_rate),
                1 + count + name: (0, default),
            }
            yield survival, default, [(rows[place], *own) for place, own in changes.items() if place in rows]
