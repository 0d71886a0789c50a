"""The sensitivity of a Markov chain or an event system, and a plan for each estimator of it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from glrsim.arrays import Floats
from glrsim.config import chain_tasks as schema
from glrsim.config.settings import EstimatorSettings
from glrsim.errors import GlrsimError, InputError, NotApplicableError, RunError, listing, suggest
from glrsim.estimator.chain.derivatives import finite_differences, likelihood_ratio, path_baseline
from glrsim.estimator.chain.exact import exact_values, require_solvable
from glrsim.estimator.chain.simulation import ChainSimulator, window_for
from glrsim.estimator.plan import EstimatePlan, Quantity, Question, SampledPlan, SolvedPlan
from glrsim.model.chain import regularity
from glrsim.model.chain.build import build_chain, read_measure
from glrsim.model.chain.definition import TIME
from glrsim.model.chain.printing import chain_notes, describe_chain, describe_score
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import Symbols, edge_weights, initial_law
from glrsim.model.expressions import symbol
from glrsim.sampling.averaging import Integrand
from glrsim.sampling.differences import STENCILS, error_model
from glrsim.sampling.step_choice import StepPilot
from glrsim.streams import Stream

PART_PATHS = 1 << 20

_PILOT_EVENTS = 1e6  # for each point of each step tried
_PILOT_PATHS = (64, 8192)
_RUNGS = 10  # each enumerates the states anew
_EVENTS_PER_SOLVE = 1e3  # the work of one linear solve, for each edge
_AUTO_EXACT_WORK = 1e8  # edges times expected events
_USE_FD = "Use fd with a 'step' that suits it, or leave it out of 'wrt'."


class ChainQuestion(Question):
    """The mean of a measure of a chain's paths, and its derivatives."""

    form = "chain"

    def __init__(self, settings: schema.ChainSensitivitySettings) -> None:
        self.settings, self.chain = settings, build_chain(settings.model)
        self.measure = read_measure(self.chain, settings.measure, settings.horizon, settings.until)
        names = list(dict.fromkeys(self._smooth_parameters() if settings.wrt is None else settings.wrt))
        for name in names:
            self.require_parameter(name, "wrt")
        self.wrt = tuple(map(symbol, names))
        self.quantities = [Quantity("mean"), *(Quantity("derivative", name) for name in names)]
        self.space = self.simulator(self.chain.values).space
        self.notes = notes = chain_notes(self.space)
        if settings.wrt is None and (left := [name for name in self.chain.parameters if name not in names]):
            notes.append(f"No derivative is taken in {listing(left)}, where the model is not smooth.")
        if settings.measure.first_passage and settings.horizon:
            notes.append("A passage that has not happened by the horizon counts as the horizon.")

    def _smooth_parameters(self) -> Iterator[str]:
        """The default `wrt`, which leaves out such parameters as a capacity or a number of servers."""
        space = Space(self.chain, self.chain.values, window=window_for(self.measure))
        for parameter in self.chain.parameter_symbols:
            with suppress(NotApplicableError):
                regularity.refuse_jumps(self.chain, self.measure, (parameter,), "")
                regularity.refuse_kinks(space, self.measure, (parameter,), "")
                yield str(parameter)

    def require_parameter(self, name: str, *key: str | int) -> None:
        if name not in self.chain.parameters:
            raise InputError(
                f"the model has no parameter '{name}'. {suggest(name, self.chain.parameters)}", key
            )

    def simulator(self, values: Floats) -> ChainSimulator:
        """Raises InputError if the model is invalid at these values, or its paths never end."""
        simulator = ChainSimulator(
            Space(self.chain, values, window=window_for(self.measure)), self.measure, self.settings.max_events
        )
        regularity.require_stopping(simulator.space, self.measure)
        simulator.initial()
        return simulator

    def varied_space(self, further: Symbols = ()) -> Space:
        return Space(self.chain, self.chain.values, (*self.wrt, *further), window_for(self.measure))

    def prepare(self, settings: EstimatorSettings) -> EstimatePlan:
        if isinstance(settings, schema.ChainFd):
            return ChainDifferences(settings, self)
        regularity.refuse_jumps(self.chain, self.measure, self.wrt, _USE_FD)
        space = self.varied_space()
        regularity.refuse_kinks(space, self.measure, self.wrt, _USE_FD)
        edge_weights(space, space.values, self.wrt, space.probe_times())
        initial_law(space, space.values, self.wrt)
        plan: EstimatePlan
        if isinstance(settings, schema.ChainAuto) and (settings.name == "lr" or not self._is_small(settings)):
            plan, why = ChainScores(settings, self), "lr, the likelihood ratio estimator with a baseline."
        else:
            require_solvable(space)
            regularity.require_stopping(space, self.measure)
            plan, why = ChainSolution(settings, self), "exact, as the chain is finite and small."
        plan.notes += [why] * (settings.name == "auto")
        return plan

    def _is_small(self, settings: schema.ChainAuto) -> bool:
        space, chain, measure = self.space, self.chain, self.measure
        if chain.clocks or chain.is_timed or settings.samples or settings.target_error or not space.is_finite:
            return False
        fastest = 1.0 if chain.is_discrete else edge_weights(space, chain.values).max(initial=0)
        events = measure.horizon * fastest if self.settings.horizon else _EVENTS_PER_SOLVE
        return len(space.source) * events <= _AUTO_EXACT_WORK and not (measure.integral + measure.final).has(
            TIME
        )

    def describe(self, latex: bool) -> list[str]:
        return describe_chain(self.space, latex)


class ChainSolution(SolvedPlan):
    def __init__(self, settings: EstimatorSettings, question: ChainQuestion) -> None:
        super().__init__(settings, question.quantities)
        self.question = question

    def solve(self) -> Floats:
        values = exact_values(self.question.varied_space(), self.question.measure, self.question.wrt)
        if not np.isfinite(values).all():
            raise RunError("the equations have no finite solution. Check the size of the rates, or use lr.")
        return values

    def explain(self, latex: bool) -> list[str]:
        return [f"  {schema.ChainExact.__doc__}"]


class ChainScores(SampledPlan):
    part_samples = PART_PATHS

    def __init__(self, settings: schema.ChainAuto, question: ChainQuestion) -> None:
        super().__init__(settings, question.quantities)
        self.question, self.importance = question, getattr(settings, "importance", None) or {}
        for name in self.importance:
            question.require_parameter(name, "importance", name)
        self.tilted = tuple(map(symbol, self.importance))
        regularity.refuse_structural(question.chain, self.tilted, "Leave it out of 'importance'.")
        self._scorer().initial()

    def _scorer(self) -> ChainSimulator:
        asked = self.question
        sampled = asked.chain.values_with(self.importance) if self.importance else None
        return ChainSimulator(
            asked.varied_space(self.tilted),
            asked.measure,
            asked.settings.max_events,
            asked.wrt,
            sampled=sampled,
        )

    def integrand(self, stream: Stream) -> Integrand:
        simulator, wanted = self._scorer(), getattr(self.settings, "baseline", None)
        baseline = np.zeros(len(simulator.wrt))
        # Under an importance law, the paths that miss the rare event have the wildest weights.
        if wanted or (wanted is None and not self.importance):
            baseline = path_baseline(simulator, stream.child("pilot").generator())
        return _of_paths(partial(likelihood_ratio, simulator, baseline), simulator, stream)

    def explain(self, latex: bool) -> list[str]:
        return [f"  {schema.ChainLr.__doc__}", *describe_score(self.question.space, self.question.wrt, latex)]


class ChainDifferences(SampledPlan):
    settings: schema.ChainFd
    part_samples = PART_PATHS

    def __init__(self, settings: schema.ChainFd, question: ChainQuestion) -> None:
        super().__init__(settings, question.quantities[:1])
        self.question, self.stencil = question, STENCILS[settings.scheme]
        self.steps = {name: settings.step or self._pilot_step(name) for name in map(str, question.wrt)}
        self.quantities += [
            Quantity("derivative", name, extra={"step": step}) for name, step in self.steps.items()
        ]
        self._sides(question.simulator(question.chain.values))
        if settings.step:
            self.notes.append("the standard error leaves out the bias of a finite step.")
        else:
            self.notes += [
                f"a pilot run chose the step {step:.3g} in {name}." for name, step in self.steps.items()
            ]

    def _pilot_step(self, name: str) -> float:
        chain, key = self.question.chain, Stream(0, ("step",))
        trial = self.question.simulator(chain.values).paths(key.generator(), _PILOT_PATHS[0])
        count = int(np.clip(_PILOT_EVENTS * _PILOT_PATHS[0] / max(trial.events, 1), *_PILOT_PATHS))

        def outputs(points: list[Floats], common: bool = True) -> Floats | None:
            with suppress(GlrsimError):
                pairs = enumerate(map(self.question.simulator, points))
                return np.array(
                    [
                        x.outcomes(x.paths(key.child(0 if common else k).generator(), count))[0]
                        for k, x in pairs
                    ]
                )
            return None

        pilot = StepPilot(
            outputs, chain.values, list(chain.parameters).index(name), name, self.stencil, _RUNGS
        )
        try:
            return pilot.choose(
                error_model(self.settings),
                None if self.settings.numbers == "common" else partial(outputs, common=False),
            )
        except NotApplicableError as refusal:
            raise NotApplicableError(f"{refusal.message}. Change fd's 'step' or 'scheme'.") from None

    def _sides(self, centre: ChainSimulator) -> list[tuple[list[ChainSimulator], float]]:
        sides, chain = [], self.question.chain
        for name, step in self.steps.items():
            value = chain.parameters[name]
            points = [value + offset * step for offset in self.stencil.offsets]
            try:
                sides.append(
                    (
                        [
                            centre if x == value else self.question.simulator(chain.values_with({name: x}))
                            for x in points
                        ],
                        step,
                    )
                )
            except InputError as error:
                error.message = (
                    f"fd moves {name} between {points[0]:g} and {points[-1]:g}, where {error.message} "
                    "Or change fd's 'step' or 'scheme'."
                )
                raise
        return sides

    def integrand(self, stream: Stream) -> Integrand:
        centre, common = (
            self.question.simulator(self.question.chain.values),
            self.settings.numbers == "common",
        )
        return _of_paths(
            partial(finite_differences, centre, self._sides(centre), self.stencil, common), centre, stream
        )

    def explain(self, latex: bool) -> list[str]:
        steps = (f"  {self.settings.scheme} step of {step:g} in {name}" for name, step in self.steps.items())
        return [f"  {schema.ChainFd.__doc__}", *steps]


def _of_paths(
    values: Callable[[np.random.Generator, int], Floats], simulator: ChainSimulator, stream: Stream
) -> Integrand:
    simulator.paths(stream.generator(), 0)  # so that compiling is not timed
    return Integrand(lambda chunk: values(chunk.generator, chunk.size), dimensions=0)
