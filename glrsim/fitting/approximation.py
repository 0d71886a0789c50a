"""Fits by a noisy score, each measured against the maximum that an accurate estimator finds."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.fitting import auto
from glrsim.fitting.methods import Problem, fit_at, imprecision, judged
from glrsim.fitting.result import Fit
from glrsim.fitting.robbins_monro import Schedule, robbins_monro
from glrsim.fitting.two_timescale import ScoreTracker, scaled_score
from glrsim.likelihood.base import GROUPS, Likelihood, Objective, RowEstimates
from glrsim.streams import Stream

_GLR_SAMPLES = (2**16, 2**25)
_NEWTON_STEPS = 6
_LONGEST_STEP = 3  # standard errors


class RatioScore:
    """Sums the rows' ratios dp / p as the paper does, and remembers the rows whose p was not positive."""

    when = "at some iteration"

    def __init__(self) -> None:
        self.seen: set[int] = set()

    def __call__(self, estimates: RowEstimates, k: int = 0) -> Floats:
        defined = np.isfinite(estimates.scores).all(1)
        self.seen.update(estimates.bad_rows.tolist(), np.flatnonzero(~defined).tolist())
        return estimates.scores[defined].sum(0)

    @property
    def bad_rows(self) -> Ints:
        return np.array(sorted(self.seen), dtype=np.int64)


class TrackedScore:
    """Sums the rows' tracked scores. If `scaled`, the sum comes in the parameters' own units."""

    when = "over all iterations together"

    def __init__(self, tracker: ScoreTracker, scaled: bool) -> None:
        self.tracker, self.scaled = tracker, scaled

    def __call__(self, estimates: RowEstimates, k: int) -> Floats:
        scores = self.tracker.update(estimates, k)
        return scaled_score(scores) if self.scaled else scores.sum(0)

    @property
    def bad_rows(self) -> Ints:
        return self.tracker.unreached


Score = RatioScore | TrackedScore


def _row_warnings(problem: Problem, scores: Sequence[Score]) -> list[str]:
    rows = np.unique(np.concatenate([score.bad_rows for score in scores]))
    if not len(rows):
        return []
    return [
        f"the density estimate was zero or negative {scores[0].when} for {problem.name_rows(rows)}. "
        "A zero leaves the row out of the score, and a negative one distorts it. "
        "Use more samples, upper_tail with glr, or the conditional estimator."
    ]


def fit_by_steps(
    problem: Problem,
    surface_at: Callable[[int], Objective],
    new_score: Callable[[], Score],
    schedule: Schedule,
    starts: Sequence[Floats],
    stream: Stream,
) -> Fit:
    """`surface_at(k)` gives the samples of iteration k. Of several starts, the likeliest end is kept."""

    def path_from(start: Floats, score: Score) -> Floats:
        return robbins_monro(lambda theta, k: score(surface_at(k)(theta), k), problem.box, start, schedule)

    scores = [new_score() for _ in starts]
    paths = list(map(path_from, starts, scores))
    ends = [schedule.estimate(path) for path in paths]
    if len(ends) > 1:
        pilot = auto.Pilot(problem.references, problem.box, stream.child("choice"))
        surface = pilot.quietest(ends[0]).surface(4096, stream.child("choice"))
        ends.sort(key=lambda end: -surface(end, False).loglik)
    optimum = auto.maximise(
        problem.references, problem.box, stream.child("reference"), auto.Effort(), ends[0]
    )
    fit = _against(
        problem, optimum, ends[0], "Use more samples or iterations, another gain, or `sa: auto`.", stream
    )
    return replace(fit, paths=paths, warnings=_row_warnings(problem, scores) + fit.warnings)


def _against(problem: Problem, optimum: auto.Optimum, theta: Floats, remedy: str, stream: Stream) -> Fit:
    drop = optimum.estimates.loglik - optimum.surface(theta, False).loglik
    reference = fit_at(problem, optimum, theta, stream)
    return judged(reference, optimum.theta, optimum.curvature, problem.box, remedy, np.sqrt(2 * max(drop, 0)))


def fit_glr_auto(problem: Problem, glr: Likelihood, effort: auto.Effort, stream: Stream) -> Fit:
    """Solves the GLR score equation by Newton's method, on a sample that grows as needed.

    GLR's own log-likelihood is too noisy to climb, so the start and the curvature come from the references.
    """
    optimum = auto.maximise(problem.references, problem.box, stream.child("reference"), auto.Effort())
    curvature, scale = optimum.curvature, optimum.curvature.std_errors(optimum.estimates)
    most = effort.samples or effort.most_samples or _GLR_SAMPLES[1]
    samples = effort.samples or min(_GLR_SAMPLES[0], most)
    while True:
        score, path = RatioScore(), list(optimum.path)
        surface = glr.surface(samples, stream.child(samples), GROUPS)
        for _ in range(_NEWTON_STEPS):
            here = surface(path[-1])
            slope = curvature.directions.T @ score(here)
            distance = float(np.linalg.norm(slope))
            step = curvature.directions @ slope / max(1, distance / _LONGEST_STEP)
            path.append(problem.box.project(path[-1] + step))
            noise = curvature.spread(here)
            share = np.inf if score.seen else float(np.nan_to_num(noise / scale).max())
            if distance < 0.2 * min(share, 1) or (share > effort.precision and samples < most):
                break
        if share <= effort.precision or samples >= most:
            break
        samples = min(most, int(samples * min(64, 1.5 * (share / effort.precision) ** 2)))
    fit = _against(problem, optimum, path[-1], "Use more samples, or the conditional estimator.", stream)
    mc_error = np.fmax(fit.mc_error, noise)
    share = float(np.nan_to_num(mc_error / scale).max()) if score.seen else share
    shortfall = [imprecision(share, samples, effort)] * (share > effort.precision)
    return replace(
        fit,
        mc_error=mc_error,
        converged=fit.converged and (not shortfall or effort.samples is not None),
        samples=samples,
        paths=[np.array(path)],
        warnings=_row_warnings(problem, [score]) + fit.warnings + shortfall,
    )
