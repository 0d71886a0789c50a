"""The exact law of a Markov chain's last state, or of a passage time, which is phase-type (Neuts 1981)."""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import optimize

from glrsim.arrays import Bools, Floats
from glrsim.gradients.chain.kolmogorov import ForwardFlow, exact_values, product_rule
from glrsim.gradients.estimator import NotExactError
from glrsim.gradients.laws.law import MeasureLaw, TalliedLaw
from glrsim.gradients.laws.tally import SAME, Outcomes
from glrsim.models.chain import regularity
from glrsim.models.chain.definition import TIME, ChainMeasure
from glrsim.models.chain.space import BEYOND, Space
from glrsim.models.chain.tables import Symbols, edge_weights
from glrsim.numerics.roots import least_whole
from glrsim.symbolic.switches import Select

_EVENTS_PER_SOLVE = 1e3  # the work of one linear solve, for each edge
_QUICK_WORK = 1e8  # edges times expected events
_LOST = 1e-11  # the probability that may leave the enumerated states
_MOST_CUT_STATES = 100_000
_DENSE_STATES, _MOST_STEPS = 300, 10**5  # a small ctmc is carried over any time at once, and a dtmc by steps
_SPANS_PER_MEAN = 30  # that finding a passage time's quantiles carries its law over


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


def exact_law(space: Space, measure: ChainMeasure, wrt: Symbols, is_optional: bool) -> MeasureLaw:
    """Of a measure that is not steady. Raises NotExactError; if `is_optional`, also where it is slow."""
    terms = measure.integral, measure.final / TIME
    is_passage = measure.until is not None and terms in ((0, 1), (1, 0))
    if not is_passage and (measure.integral != 0 or (measure.until is not None and measure.final.has(TIME))):
        raise NotExactError("the measure rests on more of the path than its last state or its length")
    if space.chain.is_timed and (is_optional or math.isinf(measure.horizon)):
        raise NotExactError("the rates change with 'time', and there is no 'horizon'")
    space = _deep_enough(space, measure, is_optional)
    if not is_passage:
        return TalliedLaw([_last_states(space, measure, wrt)])
    law = PassageLaw(space, replace(measure, final=sp.S.Zero, integral=sp.S.One), wrt)
    if is_optional:
        _require_quick(space, _SPANS_PER_MEAN * law.excess(0.0)[0])
    return law


def is_quick(space: Space, span: float) -> bool:
    """Whether a Markov chain's law is soon carried over this time, or to its stop if that is infinite."""
    fastest = 1.0 if space.chain.is_discrete else edge_weights(space, space.values).max(initial=0)
    return len(space.source) * (span * fastest if np.isfinite(span) else _EVENTS_PER_SOLVE) <= _QUICK_WORK


def _require_quick(space: Space, span: float) -> None:
    is_long = space.chain.is_discrete and _MOST_STEPS < span < math.inf
    if is_long or not (len(space) <= _DENSE_STATES or is_quick(space, span)):
        raise NotExactError("simulating is quicker")


def _deep_enough(space: Space, measure: ChainMeasure, is_optional: bool) -> Space:
    """With an open range cut where next to no path reaches before it ends."""
    regularity.require_stopping(space, measure)
    ended = replace(measure, final=sp.S.One, integral=sp.S.Zero)
    while True:
        if is_optional:
            _require_quick(space, measure.horizon)
        is_going = regularity.visited_states(space, measure) & ~regularity.stopping_states(space, measure)
        leaks = np.flatnonzero((space.target == BEYOND) & is_going[space.source])
        if not len(leaks) or exact_values(space, ended, ())[0] > 1 - _LOST:
            return space
        if len(space) > _MOST_CUT_STATES:
            raise NotExactError(f"paths spread over more than the {len(space):,} states solved for")
        space = space.deeper(leaks)


def _last_states(space: Space, measure: ChainMeasure, wrt: Symbols) -> Outcomes:
    """Up to a horizon, a stopped path is one that stays where it is."""
    if measure.until is not None and math.isfinite(measure.horizon):
        chain = space.chain
        held = replace(
            chain, moves=tuple(replace(x, weight=Select(measure.until, 0, x.weight)) for x in chain.moves)
        )
        space = Space(held, space.values, wrt, space.window, depths=space.depths)
        measure = replace(measure, until=None)
    flow = ForwardFlow(space, measure, wrt)
    if math.isfinite(measure.horizon):
        law = flow.advance(flow.start, 0.0, measure.horizon, space.chain.is_timed)[0]
        return Outcomes.of_states(flow.final(flow.going, measure.horizon), law)
    states, law = flow.exits()
    return Outcomes.of_states(flow.final(states, 0.0), law)
