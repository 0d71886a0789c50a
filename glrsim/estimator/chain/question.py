"""The sensitivity of a Markov chain or an event system, and a plan for each estimator of it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config import chain_tasks as schema
from glrsim.config.settings import EstimatorSettings
from glrsim.errors import GlrsimError, InputError, NotApplicableError, RunError, listing
from glrsim.estimator.chain.derivatives import Sampler, likelihood_ratio, path_baseline, with_differences
from glrsim.estimator.chain.long_runs import FEWEST_RUNS, LongRuns
from glrsim.estimator.chain.measured import MeasuredChain
from glrsim.estimator.chain.simulation import ChainSimulator
from glrsim.estimator.curvature import exact_curvature, pair_quantities, pair_rows
from glrsim.estimator.curves.source import NoExactLawError
from glrsim.estimator.plan import EstimatePlan, Quantity, Question, SampledPlan, SolvedPlan
from glrsim.estimator.stack import stacked_plan
from glrsim.model.chain import regularity
from glrsim.model.chain.build import build_chain, read_measures
from glrsim.model.chain.definition import Chain
from glrsim.model.chain.printing import chain_notes, describe_chain, describe_score
from glrsim.model.chain.tables import Symbols
from glrsim.sampling.averaging import Integrand
from glrsim.sampling.differences import STENCILS, error_model
from glrsim.sampling.step_choice import StepPilot
from glrsim.streams import Stream

PART_PATHS = 1 << 20

_PART_EVENTS = 1 << 25  # of long runs
_MOST_TARGET_EVENTS = 10**10
_PILOT_EVENTS = 1e6  # for each point of each step tried
_PILOT_PATHS = (64, 8192)
_RUNGS = 10  # each enumerates the states anew
_REWEIGHTED_STEP = 1e-5  # of a parameter's size: on fixed paths the weights are smooth, so it adds no noise


class ChainQuestion(Question):
    """The means of measures of a chain's paths, and their derivatives."""

    form = "chain"

    def __init__(self, settings: schema.ChainSensitivitySettings) -> None:
        self.settings, chain = settings, build_chain(settings.model)
        self.subjects = {
            name: MeasuredChain(chain, measure, settings.max_events)
            for name, measure in read_measures(chain, settings).items()
        }
        self.first = next(iter(self.subjects.values()))
        self.notes = notes = chain_notes(self.first.space)
        if not any(each.measure.is_steady for each in self.subjects.values()):
            notes += self.left_out(self.wrt(self.first, chain))
        notes += passage_notes(settings)

    def wrt(self, subject: MeasuredChain, chain: Chain) -> Symbols:
        if self.settings.wrt is None:
            return subject.smooth_parameters(chain)
        return subject.symbols(self.settings.wrt, ("wrt",))

    def left_out(self, wrt: Symbols) -> list[str]:
        left = [each for each in self.first.chain.parameter_symbols if each not in wrt]
        note = f"No derivative is taken in {listing(left)}, where the model is not smooth."
        return [note] * (self.settings.wrt is None and bool(left))

    def quantities(self, wrt: Symbols) -> list[Quantity]:
        names = list(map(str, wrt))
        second = pair_quantities(names) if self.settings.order == 2 else []
        return [Quantity("mean"), *(Quantity("derivative", name) for name in names), *second]

    def prepare(self, settings: Any) -> EstimatePlan:
        subjects, is_auto = self.subjects, settings.name == "auto"
        may_solve = all(each.measure.is_steady or each.is_small for each in subjects.values())
        if settings.name == "exact" or (
            is_auto and may_solve and not (settings.samples or settings.target_error)
        ):
            try:
                plan = stacked_plan({name: ChainSolution(settings, self, x) for name, x in subjects.items()})
                plan.notes[:0] = [_WHY_EXACT[self.first.measure.is_steady]] * is_auto
                return plan
            except NoExactLawError as refusal:
                if not is_auto:
                    raise NotApplicableError(f"exact does not apply: {refusal.message}. Use lr.") from None
        make = ChainDifferences if isinstance(settings, schema.ChainFd) else ChainScores
        runs = self._shared_runs(settings)
        plan = stacked_plan({name: make(settings, self, x, runs) for name, x in subjects.items()})
        plan.notes[:0] = ["lr, the likelihood ratio estimator with a baseline."] * is_auto
        return plan

    def _shared_runs(self, settings: schema.ChainAuto) -> LongRuns | None:
        steady = [each for each in self.subjects.values() if each.measure.is_steady]
        if 0 < len(steady) < len(self.subjects):
            raise NotApplicableError(
                "a steady measure is simulated on paths of its own. Ask for the others in another run."
            )
        if not steady:
            return None
        runs = max((each.runs for each in steady), key=lambda each: each.warm_up)
        return runs.within(settings.samples) if settings.samples else runs

    def describe(self, latex: bool) -> list[str]:
        return describe_chain(self.first.space, latex)


_WHY_EXACT = {
    False: "exact, as the chain is finite and small.",
    True: "exact, from the stationary equations.",
}


def passage_notes(settings: schema.ChainPathKeys) -> list[str]:
    is_cut = settings.horizon and any(each.first_passage for each in settings.measures.values())
    return ["A passage that has not happened by the horizon counts as the horizon."] * bool(is_cut)


class ChainSolution(SolvedPlan):
    """A steady state is solved at once, as that is what shows whether there is one."""

    def __init__(self, settings: EstimatorSettings, question: ChainQuestion, subject: MeasuredChain) -> None:
        self.subject, self.order, values = subject, question.settings.order, subject.chain.values
        self.is_steady = subject.measure.is_steady
        self.wrt = question.wrt(subject, (self.is_steady and subject.markov) or subject.chain)
        super().__init__(settings, question.quantities(self.wrt))
        self.known: Floats | None = None
        if self.is_steady:
            found = subject.steady_state(values, self.wrt)
            self.known, self.notes = found.mean, [*found.notes, *question.left_out(self.wrt)]
        else:
            subject.solvable_space(values, self.wrt)

    def solve(self) -> Floats:
        chain, mean_at = self.subject.chain, partial(self.subject.exact_mean, wrt=self.wrt)
        values = mean_at(chain.values) if self.known is None else self.known
        if self.order == 2:
            values = np.append(values, exact_curvature(mean_at, chain.parameters, list(map(str, self.wrt))))
        if not np.isfinite(values).all():
            raise RunError("the equations have no finite solution. Check the size of the rates, or use lr.")
        return values

    def explain(self, latex: bool) -> list[str]:
        if self.is_steady:
            return ["  Solves π Q = 0 for the steady state, and π′ Q = −π Q′ for its derivatives."]
        return [f"  {schema.ChainExact.__doc__}"]


class _ChainSampling(SampledPlan):
    """A sample is a path. For a steady measure it is a long run, while the user's `samples` are events."""

    part_samples = PART_PATHS

    def __init__(
        self, settings: Any, question: ChainQuestion, subject: MeasuredChain, runs: LongRuns | None
    ) -> None:
        self.subject, self.wrt = subject, question.wrt(subject, subject.chain)
        super().__init__(settings, question.quantities(self.wrt))
        self.runs = runs and replace(runs, mean=subject.runs.mean)
        self.order, self.target = question.settings.order, settings.target_error
        if runs:
            self.notes += [str(runs), *question.left_out(self.wrt)]
            self.part_samples = max(_PART_EVENTS // runs.events, 2)
            self.most_runs = (settings.max_samples or _MOST_TARGET_EVENTS) // runs.events
            self._take(math.ceil((settings.samples or runs.default_events) / runs.events))

    def _take(self, count: int) -> None:
        update = {"samples": max(count, FEWEST_RUNS), "target_error": None, "max_samples": None}
        self.settings = self.settings.model_copy(update=update)

    def size_for_target(self) -> None:
        """Long runs are too few to be added in rounds, so a pilot says how many a target needs."""
        if self.runs and self.target:
            stream = Stream(0, ("target",))
            pilot = self.sampler(stream)(stream.generator(), FEWEST_RUNS)
            needed = math.ceil(1.5 * pilot.var(1, ddof=1).max() / self.target**2)  # as the pilot may be low
            if (events := min(needed, self.most_runs) * self.runs.events) > self.runs.default_events:
                wider = self.runs.within(events)
                self.runs, needed = wider, math.ceil(needed * wider.window / self.runs.window)
                self.notes[0] = str(wider)
            self._take(min(needed, self.most_runs))
            missed = "the target would take more events than 'max_samples' allows. Raise it or the target."
            self.warnings += [missed] * (needed > max(self.most_runs, FEWEST_RUNS))

    def sampler_of(self, simulator: ChainSimulator, baseline: Floats | None = None) -> Sampler:
        simulator.paths(Stream(0).generator(), 0)  # so that compiling is not timed
        own = np.zeros(len(simulator.wrt)) if baseline is None else baseline
        return partial(self.runs.averages if self.runs else likelihood_ratio, simulator, own)

    def sampler(self, stream: Stream) -> Sampler:
        raise NotImplementedError

    def integrand(self, stream: Stream) -> Integrand:
        sampler = self.sampler(stream)
        whole = Integrand(lambda chunk: sampler(chunk.generator, chunk.size), dimensions=0)
        return replace(whole, chunk=FEWEST_RUNS // 4) if self.runs else whole


class ChainScores(_ChainSampling):
    def __init__(
        self, settings: Any, question: ChainQuestion, subject: MeasuredChain, runs: LongRuns | None
    ) -> None:
        super().__init__(settings, question, subject, runs)
        chain, given = subject.chain, getattr(settings, "importance", None) or {}
        subject.smooth_space(chain, chain.values, self.wrt)
        if given and runs:
            raise NotApplicableError("over a long run the weights degenerate. Remove this.", ("importance",))
        self.tilted = tuple(x for name in given for x in subject.symbols([name], ("importance", name)))
        regularity.refuse_structural(chain, self.tilted, "Leave it out of 'importance'.")
        changes = {str(x): given[name] for name in given for x in subject.symbols([name], ())}
        self.sampled = chain.values_with(changes) if given else None
        self._sides(subject.simulator(chain.values, self.wrt, self.sampled, self.tilted))
        self.size_for_target()

    def _sides(self, centre: ChainSimulator) -> list[tuple[list[ChainSimulator], float]]:
        """For second derivatives: the centre's paths, weighted to just beside it in each parameter."""
        values, sides = centre.values, []
        drawn = values if self.sampled is None else self.sampled
        for parameter in self.wrt if self.order == 2 else ():
            index = self.subject.chain.parameter_symbols.index(parameter)
            step = _REWEIGHTED_STEP * (abs(values[index]) or 1.0)
            points = STENCILS["central"].points(values, index, step)
            sides.append(([self.subject.simulator(x, self.wrt, drawn, self.tilted) for x in points], step))
        return sides

    def sampler(self, stream: Stream) -> Sampler:
        simulator = self.subject.simulator(self.subject.chain.values, self.wrt, self.sampled, self.tilted)
        baseline, wanted = np.zeros(len(self.wrt)), getattr(self.settings, "baseline", None)
        # Under an importance law, the paths that miss the rare event have the wildest weights.
        if wanted or (wanted is None and not self.tilted):
            pilot = stream.child("pilot").generator()
            baseline = baseline + self.runs.mean if self.runs else path_baseline(simulator, pilot)
        centre = self.sampler_of(simulator, baseline)
        if self.order == 1:
            return centre
        sides = [([self.sampler_of(x, baseline) for x in own], step) for own, step in self._sides(simulator)]

        def both(generator: np.random.Generator, count: int) -> Floats:
            rows = with_differences(centre, sides, STENCILS["central"], True, generator, count)
            first, *moved = np.split(rows, 1 + len(self.wrt))
            return np.vstack([first, pair_rows(np.reshape(moved, (len(sides), len(first), count))[:, 1:])])

        return both

    def explain(self, latex: bool) -> Iterator[str]:
        yield f"  {schema.ChainLr.__doc__}"
        yield from describe_score(self.subject.space, self.wrt, latex)
        if self.runs:
            yield f"  Only the score of the last one to two windows counts: {self.runs}"


class ChainDifferences(_ChainSampling):
    settings: schema.ChainFd

    def __init__(
        self, settings: Any, question: ChainQuestion, subject: MeasuredChain, runs: LongRuns | None
    ) -> None:
        super().__init__(settings, question, subject, runs)
        if self.order == 2:
            raise NotApplicableError("fd takes first derivatives only. Use lr or exact, or remove 'order'.")
        self.stencil, self.error = (
            STENCILS[settings.scheme],
            error_model(settings if self.target else self.settings),
        )
        self.steps = {name: settings.step or self._pilot_step(name) for name in map(str, self.wrt)}
        self.quantities[1:] = [
            Quantity("derivative", x, extra={"step": step}) for x, step in self.steps.items()
        ]
        self._sides()
        if settings.step:
            self.notes.append("the standard error leaves out the bias of a finite step.")
        else:
            self.notes += [
                f"a pilot run chose the step {step:.3g} in {name}." for name, step in self.steps.items()
            ]
        self.size_for_target()

    def _pilot_step(self, name: str) -> float:
        chain, key, count = self.subject.chain, Stream(0, ("step",)), FEWEST_RUNS // 2
        if not self.runs:
            trial = self.subject.simulator(chain.values).paths(key.generator(), _PILOT_PATHS[0])
            count = int(np.clip(_PILOT_EVENTS * _PILOT_PATHS[0] / max(trial.events, 1), *_PILOT_PATHS))

        def outputs(points: list[Floats], common: bool = True) -> Floats | None:
            with suppress(GlrsimError):
                pairs = enumerate(self.sampler_of(self.subject.simulator(x)) for x in points)
                return np.vstack([x(key.child(0 if common else k).generator(), count) for k, x in pairs])
            return None

        pilot = StepPilot(
            outputs, chain.values, list(chain.parameters).index(name), name, self.stencil, _RUNGS
        )
        try:
            unshared = None if self.settings.numbers == "common" else partial(outputs, common=False)
            return pilot.choose(self.error, unshared)
        except NotApplicableError as refusal:
            raise NotApplicableError(f"{refusal.message}. Change fd's 'step' or 'scheme'.") from None

    def _sides(self) -> list[tuple[list[ChainSimulator | None], float]]:
        """None stands for the model's own values."""
        sides, chain = [], self.subject.chain
        for name, step in self.steps.items():
            points = [chain.parameters[name] + offset * step for offset in self.stencil.offsets]
            try:
                own = [None if x == chain.parameters[name] else self._beside(name, x) for x in points]
            except InputError as error:
                error.message = (
                    f"fd moves {name} between {points[0]:g} and {points[-1]:g}, where {error.message} "
                    "Or change fd's 'step' or 'scheme'."
                )
                raise
            sides.append((own, step))
        return sides

    def _beside(self, name: str, value: float) -> ChainSimulator:
        simulator = self.subject.simulator(self.subject.chain.values_with({name: value}))
        if self.runs:
            self.runs.require_serving(simulator)
        return simulator

    def sampler(self, stream: Stream) -> Sampler:
        centre = self.sampler_of(self.subject.simulator(self.subject.chain.values))
        sides = [([self.sampler_of(x) if x else centre for x in own], step) for own, step in self._sides()]
        return partial(with_differences, centre, sides, self.stencil, self.settings.numbers == "common")

    def explain(self, latex: bool) -> list[str]:
        steps = (f"  {self.settings.scheme} step of {step:g} in {name}" for name, step in self.steps.items())
        return [f"  {schema.ChainFd.__doc__}", *steps]
