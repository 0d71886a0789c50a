"""A chain's simulated means: by the likelihood ratio (Glynn 1989), or by finite differences."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.gradients.chain.long_runs import FEWEST_RUNS, LongRuns
from glrsim.gradients.chain.measured import MeasuredChain
from glrsim.gradients.estimator import Estimator, MeasureName
from glrsim.gradients.means import SampledMeans, estimator_of_means
from glrsim.gradients.sample_size import error_model
from glrsim.models.chain.printing import describe_score
from glrsim.models.chain.regularity import refuse_structural
from glrsim.models.chain.simulation import ChainSimulator
from glrsim.numerics.averaging import CHUNK, Chunk, Integrand
from glrsim.numerics.moments import best_baseline
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol

PART_PATHS = 1 << 20
_PART_EVENTS = 1 << 25  # of long runs
_MOST_TARGET_EVENTS = 10**10
_BASELINE_PATHS = 2_000
_PILOT_EVENTS, _PILOT_PATHS = 1e6, (64, 8192)  # for each point of each step tried
_REWEIGHTED_STEP = 1e-5  # of a parameter's size: on fixed paths the weights are smooth, so it adds no noise


def chain_estimator(
    settings: Any, subjects: Mapping[MeasureName, MeasuredChain], asked: Sequence[str] | None, order: int
) -> Estimator:
    """Steady measures share their runs."""

    def sampled(subject: MeasuredChain, wrt: Sequence[str]) -> Estimator:
        steady = [each for each in subjects.values() if each.measure.is_steady]
        if 0 < len(steady) < len(subjects):
            raise NotApplicableError(
                "a steady measure is simulated on paths of its own. Ask for the others in another run."
            )
        runs = max((each.runs for each in steady), key=lambda each: each.warm_up, default=None)
        runs = runs.within(settings.samples) if runs and settings.samples else runs
        return ChainMeans(settings, subject, wrt, order, runs and replace(runs, mean=subject.runs.mean))

    names = None if asked is None else next(iter(subjects.values())).elements(asked, ("wrt",))
    return estimator_of_means(settings, subjects, names, order, sampled)


class ChainMeans(SampledMeans):
    """A sample is a path. For a steady measure it is a long run, while the user's `samples` are events."""

    part_samples = PART_PATHS

    def __init__(
        self, settings: Any, subject: MeasuredChain, wrt: Sequence[str], order: int, runs: LongRuns | None
    ) -> None:
        super().__init__(settings, subject, wrt, order)
        self.subject, self.runs, self.scored = subject, runs, () if self.is_fd else tuple(map(symbol, wrt))
        chain, given = subject.chain, getattr(settings, "importance", None) or {}
        if runs:
            self.notes.append(str(runs))
            self.part_samples = max(_PART_EVENTS // runs.events, 2)
            self._take(math.ceil((settings.samples or runs.default_events) / runs.events))
        subject.smooth_space(chain, chain.values, self.scored)
        if given and runs:
            raise NotApplicableError("over a long run the weights degenerate. Remove this.", ("importance",))
        changes = {x: given[name] for name in given for x in subject.elements([name], ("importance", name))}
        self.tilted, self.sampled = tuple(map(symbol, changes)), chain.values_with(changes) if given else None
        refuse_structural(chain, self.tilted, "Leave it out of 'importance'.")
        self.choose_steps(error_model(settings if settings.target_error else self.settings), _REWEIGHTED_STEP)
        if runs and settings.target_error:
            self._size_for_target(settings, runs)
        self.notes[:0] = ["lr, the likelihood ratio estimator with a baseline."] * (settings.name == "auto")

    def at(self, values: Floats, baseline: Any = 0.0) -> Integrand:
        simulator = self._simulator(values)
        simulator.paths(Stream(0).generator(), 0)  # so that compiling is not timed
        sample = self.runs.averages if self.runs else likelihood_ratio
        baselines = baseline + np.zeros(len(self.scored))
        chunk = FEWEST_RUNS // 4 if self.runs else CHUNK
        return Integrand(lambda x: sample(simulator, baselines, x.generator, x.size), 0, chunk)

    def baseline(self, stream: Stream) -> Any:
        # Under an importance law, the paths that miss the rare event have the wildest weights.
        given = getattr(self.settings, "baseline", None)
        if given is False or (given is None and self.tilted):
            return 0.0
        if self.runs:
            return self.runs.mean
        return path_baseline(self._simulator(self.values), stream.child("pilot").generator())

    def pilot_size(self) -> int:
        if self.runs:
            return FEWEST_RUNS // 2
        return int(np.clip(_PILOT_EVENTS / self.subject.steps_per_path(), *_PILOT_PATHS))

    def require_defined(self, values: Floats) -> None:
        simulator = self._simulator(values)
        if self.runs and self.is_fd and not np.array_equal(values, self.values):
            self.runs.require_serving(simulator)

    def explain(self, latex: bool) -> Iterator[str]:
        yield from super().explain(latex)
        if not self.is_fd:
            yield "  The likelihood ratio estimator of Glynn (1989), with a baseline or importance sampling."
            yield from describe_score(self.subject.space, self.scored, latex)
            if self.runs:
                yield f"  Only the score of the last one to two windows counts: {self.runs}"

    def _simulator(self, values: Floats) -> ChainSimulator:
        """For second derivatives, the centre's paths are weighted to just beside it."""
        is_weighted = self.order == 2 and self.sampled is None and not np.array_equal(values, self.values)
        drawn = self.values if is_weighted else self.sampled
        return self.subject.simulator(values, self.scored, drawn, self.tilted)

    def _take(self, count: int) -> None:
        update = {"samples": max(count, FEWEST_RUNS), "target_error": None, "max_samples": None}
        self.settings = self.settings.model_copy(update=update)

    def _size_for_target(self, asked: Any, runs: LongRuns) -> None:
        """Long runs are too few to be added in rounds, so a pilot says how many a target needs."""
        stream, most = Stream(0, ("target",)), (asked.max_samples or _MOST_TARGET_EVENTS) // runs.events
        pilot = np.asarray(self.integrand(stream).values(Chunk(0, FEWEST_RUNS, stream.generator())))
        needed = math.ceil(1.5 * pilot.var(1, ddof=1).max() / asked.target_error**2)  # the pilot may be low
        if (events := min(needed, most) * runs.events) > runs.default_events:
            self.runs = wider = runs.within(events)
            self.notes[0], needed = str(wider), math.ceil(needed * wider.window / runs.window)
        self._take(min(needed, most))
        missed = "the target would take more events than 'max_samples' allows. Raise it or the target."
        self.warnings += [missed] * (needed > max(most, FEWEST_RUNS))


def likelihood_ratio(
    simulator: ChainSimulator, baseline: Floats, generator: np.random.Generator, count: int
) -> Floats:
    """(1 + P, count): L X, then L (X′ + (X − b) H), after Glynn (1989), (3.7) and (4.2).

    L is the likelihood ratio to the law sampled and H the score. As E[L H] = 0, any b leaves the mean alone.
    """
    paths = simulator.paths(generator, count)
    values = simulator.outcomes(paths)
    values[1:] += (values[0] - baseline[:, None]) * paths.scores.T[1:]
    return values if simulator.sampled is None else values * np.exp(paths.scores[:, 0])


def path_baseline(simulator: ChainSimulator, generator: np.random.Generator) -> Floats:
    """The b of least variance for each parameter, from paths that are then thrown away."""
    paths = simulator.paths(generator, _BASELINE_PATHS)
    values, scores, ratio = simulator.outcomes(paths), paths.scores.T[1:], np.exp(paths.scores[:, 0])
    return np.array(list(map(best_baseline, ratio * (values[1:] + values[0] * scores), ratio * scores)))
