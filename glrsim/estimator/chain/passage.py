"""The exact law of the time until a dtmc or ctmc meets a condition: a phase-type law (Neuts 1981)."""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import optimize

from glrsim.arrays import Bools, Floats
from glrsim.estimator.chain.exact import ForwardFlow, product_rule
from glrsim.estimator.curves.law import MeasureLaw
from glrsim.estimator.curves.tally import SAME
from glrsim.model.chain.definition import ChainMeasure
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import Symbols
from glrsim.numerics.roots import least_whole


class PassageLaw(MeasureLaw):
    """It has atoms at 0, for paths that start in the condition, and at the horizon, for those that miss it.

    The law p(t) of the paths still going gives everything: what it has lost is the cdf, its flow into the
    condition is the density, and its remaining time is the excess over t.
    """

    def __init__(self, space: Space, measure: ChainMeasure, wrt: Symbols) -> None:
        super().__init__()
        self.is_discrete, self.is_timed = space.chain.is_discrete, space.chain.is_timed
        self.horizon, self.waiting = measure.horizon, ForwardFlow(space, measure, wrt)
        self.stopping = ForwardFlow(space, replace(measure, final=sp.S.One, integral=sp.S.Zero), wrt)
        self.times, self.known = [0.0], [(self.stopping.start, self.stopping.at_once)]
        self.certain = np.eye(1 + len(wrt))[0]

    def _at(self, time: float) -> tuple[Floats, Floats]:
        """p(t), and the probability of having stopped. It starts from the latest time already known."""
        place = bisect.bisect_right(self.times, time)
        law, stopped = self.known[place - 1]
        if self.times[place - 1] < time and law[0].any():
            law, more = self.stopping.advance(law, self.times[place - 1], time, self.is_timed)
            self.times.insert(place, time)
            self.known.insert(place, (law, stopped := stopped + more))
        return law, stopped

    def _cdf(self, time: float) -> Floats:
        if time < 0 or time >= self.horizon:
            return self.certain * (time >= 0)
        return self._at(math.floor(time) if self.is_discrete else time)[1]

    def _density(self, time: float) -> Floats:
        if not 0 <= time <= self.horizon or self.is_discrete:
            return 0 * self.certain
        gain = self.stopping.terms(time)[2] if self.is_timed else self.stopping.matrices[1]
        return product_rule(self._at(time)[0], gain).sum(1)

    def _mass(self, time: float) -> Floats:
        if not self.is_atom(np.array(time)):
            return 0 * self.certain
        if self.is_discrete:
            return self._cdf(time) - self._cdf(time - 1)
        return self._at(time)[0].sum(1) if time else self._cdf(0.0)

    def is_atom(self, values: Floats) -> Bools:
        if self.is_discrete:
            return (values % 1 == 0) & (values >= 0) & (values <= self.horizon)
        return (values == self.horizon) | ((values == 0) & self.known[0][1].any())

    def cdf(self, at: Floats) -> Floats:
        return _each(self._cdf, at)

    def mass(self, at: Floats) -> Floats:
        return _each(self._mass, at)

    def density(self, at: Floats) -> Floats:
        return _each(self._density, at)

    def quantile(self, levels: Floats) -> Floats:
        def with_slopes(level: float) -> Floats:
            time = self._inverse(level)
            if self.is_atom(np.array(time)):
                return time * self.certain
            return np.append(time, -self._cdf(time)[1:] / self._density(time)[0])

        return _each(with_slopes, levels)

    def shortfall(self, levels: Floats) -> Floats:
        def with_slopes(level: float) -> Floats:
            time = self._inverse(level)
            return time * self.certain + self.excess(time) / (1 - level)

        return _each(with_slopes, levels)

    def excess(self, time: float) -> Floats:
        """E(T − time)⁺."""
        law = self._at(time)[0]
        if math.isinf(self.horizon):
            return self.waiting.until_stopped(law)
        return self.waiting.advance(law, time, self.horizon, self.is_timed)[1]

    def _inverse(self, level: float) -> float:
        goal = level * (1 - SAME)
        if self._cdf(0.0)[0] >= goal:
            return 0.0
        low, high = 0.0, math.ceil(self.excess(0.0)[0]) if self.is_discrete else self.excess(0.0)[0]
        while self._cdf(high)[0] < goal:
            low, high = high, min(2 * high, self.horizon)
        if self.is_discrete:
            return float(least_whole(lambda step: self._cdf(float(step))[0] >= goal, low, high))
        if self._at(high)[1][0] < goal:
            return self.horizon
        return float(optimize.brentq(lambda t: self._at(t)[1][0] - level, low, high, xtol=1e-300, rtol=SAME))


def _each(quantity: Callable[[float], Floats], places: Floats) -> Floats:
    """In rising order, so that each starts from the one before."""
    order = np.argsort(places)
    return np.array([quantity(x) for x in places[order].tolist()])[np.argsort(order)].T[None]
