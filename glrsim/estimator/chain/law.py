"""The exact law of a Markov chain's last state, or of a passage time."""

import math
from dataclasses import replace

import numpy as np
import sympy as sp

from glrsim.estimator.chain.exact import ForwardFlow, exact_values
from glrsim.estimator.chain.passage import PassageLaw
from glrsim.estimator.curves.law import MeasureLaw, TalliedLaw
from glrsim.estimator.curves.tally import Outcomes
from glrsim.estimator.plan import NotExactError
from glrsim.model.chain import regularity
from glrsim.model.chain.definition import TIME, ChainMeasure
from glrsim.model.chain.space import BEYOND, Space
from glrsim.model.chain.tables import Symbols, edge_weights
from glrsim.model.switches import Select

_EVENTS_PER_SOLVE = 1e3  # the work of one linear solve, for each edge
_QUICK_WORK = 1e8  # edges times expected events
_LOST = 1e-11  # the probability that may leave the enumerated states
_MOST_CUT_STATES = 100_000
_DENSE_STATES, _MOST_STEPS = 300, 10**5  # a small ctmc is carried over any time at once, and a dtmc by steps
_SPANS_PER_MEAN = 30  # that finding a passage time's quantiles carries its law over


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
