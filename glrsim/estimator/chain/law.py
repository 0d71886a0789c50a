"""The law of a chain's measure: exact for its state and its passage times, and otherwise from its paths."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.config.chain_tasks import ChainDistributionSettings
from glrsim.estimator.chain.exact import ForwardFlow, exact_values
from glrsim.estimator.chain.long_runs import LongRuns
from glrsim.estimator.chain.measured import MeasuredChain, is_quick
from glrsim.estimator.chain.passage import PassageLaw
from glrsim.estimator.chain.question import passage_notes
from glrsim.estimator.chain.simulation import ChainSimulator
from glrsim.estimator.curves.law import MeasureLaw, TalliedLaw
from glrsim.estimator.curves.plans import LawQuestion
from glrsim.estimator.curves.source import Measurable, NoExactLawError, OutcomeSource
from glrsim.estimator.curves.tally import Outcomes
from glrsim.model.chain import regularity
from glrsim.model.chain.build import build_chain, read_measures
from glrsim.model.chain.definition import TIME, ChainMeasure
from glrsim.model.chain.printing import chain_notes, describe_chain
from glrsim.model.chain.space import BEYOND, Space
from glrsim.model.chain.tables import Symbols, state_function
from glrsim.model.expressions import symbol
from glrsim.model.switches import Select
from glrsim.sampling.averaging import Chunk

_LOST = 1e-11  # the probability that may leave the enumerated states
_MOST_CUT_STATES = 100_000
_DENSE_STATES, _MOST_STEPS = 300, 10**5  # a small ctmc is carried over any time at once, and a dtmc by steps
_SPANS_PER_MEAN = 30  # that finding a passage time's quantiles carries its law over


class ChainLawQuestion(LawQuestion):
    form = "chain"

    def __init__(self, settings: ChainDistributionSettings) -> None:
        chain = build_chain(settings.model)
        measures = read_measures(chain, settings).items()
        own = {name: ChainMeasurable(MeasuredChain(chain, x, settings.max_events)) for name, x in measures}
        super().__init__(settings, own)
        self.notes = chain_notes(next(iter(own.values())).subject.space) + passage_notes(settings)


class ChainMeasurable(Measurable):
    def __init__(self, subject: MeasuredChain) -> None:
        self.subject, self.parameters = subject, subject.chain.parameters
        self.exact_method = (
            "the stationary equations" if subject.measure.is_steady else "Kolmogorov's equations"
        )

    def source(self, values: Floats, wrt: Sequence[str], settings: Any) -> OutcomeSource:
        subject, symbols = self.subject, tuple(map(symbol, wrt))
        subject.smooth_space(subject.chain, values, symbols)
        simulator = subject.simulator(values, symbols)
        if not subject.measure.is_steady:
            return _JumpSource(simulator)
        if settings is None:  # a search, which takes many short runs
            return _SteadySource(simulator, subject.runs_near(values).within(0))
        return _SteadySource(
            simulator, subject.runs.within(settings.samples) if settings.samples else subject.runs
        )

    def beside(self, values: Floats, centre: OutcomeSource) -> OutcomeSource:
        simulator = self.subject.simulator(values)
        if not isinstance(centre, _SteadySource):
            return _JumpSource(simulator)
        centre.runs.require_serving(simulator)
        return _SteadySource(simulator, centre.runs)

    def exact(self, values: Floats, wrt: Sequence[str], is_optional: bool) -> MeasureLaw:
        subject, measure, symbols = self.subject, self.subject.measure, tuple(map(symbol, wrt))
        if measure.is_steady:
            found = subject.steady_state(values, symbols)
            return TalliedLaw([Outcomes.of_states(found.values, found.law)])
        is_passage = (
            measure.until is not None
            and (measure.integral + measure.final / TIME == 1)
            and (measure.integral == 0 or measure.final == 0)
        )
        if subject.markov is None:
            raise NoExactLawError(
                "a clock remembers how long it has run, so the states alone are no Markov chain"
            )
        if not is_passage and (
            measure.integral != 0 or (measure.until is not None and measure.final.has(TIME))
        ):
            raise NoExactLawError("the measure rests on more of the path than its last state or its length")
        if subject.markov.is_timed and (is_optional or math.isinf(measure.horizon)):
            raise NoExactLawError("the rates change with 'time', and there is no 'horizon'")
        space = _deep_enough(subject.smooth_space(subject.markov, values, symbols), measure, is_optional)
        if not is_passage:
            return TalliedLaw([_last_states(space, measure, symbols)])
        law = PassageLaw(space, replace(measure, final=sp.S.Zero, integral=sp.S.One), symbols)
        if is_optional:
            _require_quick(space, _SPANS_PER_MEAN * law.excess(0.0)[0])
        return law

    def describe(self, latex: bool) -> list[str]:
        return describe_chain(self.subject.space, latex)


def _require_quick(space: Space, span: float) -> None:
    is_long = space.chain.is_discrete and _MOST_STEPS < span < math.inf
    if is_long or not (len(space) <= _DENSE_STATES or is_quick(space, span)):
        raise NoExactLawError("simulating is quicker")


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
            raise NoExactLawError(f"paths spread over more than the {len(space):,} states solved for")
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


class _JumpSource(OutcomeSource):
    def __init__(self, simulator: ChainSimulator) -> None:
        self.simulator, self.wrt = simulator, tuple(map(str, simulator.wrt))
        self.notes = ["simulates paths" + ", and weighs them by their scores" * bool(self.wrt) + "."]

    def draw(self, chunk: Chunk) -> Outcomes:
        paths = self.simulator.paths(chunk.generator, chunk.size)
        values = self.simulator.outcomes(paths)
        return Outcomes.of_paths(values[0], paths.scores.T[1:], values[1:])


class _SteadySource(OutcomeSource):
    """A draw is a long run, and gives each state its share of the time."""

    is_weighted = True

    def __init__(self, simulator: ChainSimulator, runs: LongRuns) -> None:
        self.simulator, self.runs, self.wrt = simulator, runs, tuple(map(str, simulator.wrt))
        self.notes, self.per_draw, self.default_samples = [str(runs)], runs.events, runs.default_events

    def draw(self, chunk: Chunk) -> Outcomes:
        return Outcomes.joined(self._run(chunk.generator) for _ in range(chunk.size))

    def _run(self, generator: np.random.Generator) -> Outcomes:
        simulator, measure = self.simulator, self.simulator.measure
        states, shares = self.runs.visits(simulator, generator)
        law = np.array([np.bincount(states, each) for each in shares], dtype=float)
        seen = np.flatnonzero(law[0])
        values = state_function(simulator.space, measure.integral, measure.integral_key, simulator.wrt, seen)
        return Outcomes.of_states(values[:, :, 0], law[:, seen])
