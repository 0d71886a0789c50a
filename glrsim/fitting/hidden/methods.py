"""Whole fits of a hidden Markov model, with an honest account of the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.parameters import Box
from glrsim.fitting.hidden.search import (
    PRECISION,
    ROW_ERROR,
    Effort,
    LostError,
    Optimum,
    affordable,
    maximise,
)
from glrsim.fitting.inference import Errors, curvature_warnings
from glrsim.fitting.methods import LOGLIK_ERROR, NEAR_ENOUGH, UNSETTLED, judged
from glrsim.fitting.result import Fit
from glrsim.fitting.robbins_monro import Schedule, robbins_monro
from glrsim.likelihood.base import Objective, RowEstimates
from glrsim.likelihood.particle.likelihood import ParticleLikelihood, corrected_loglik
from glrsim.streams import Stream

_TOLERATED_NOISE = 0.1  # of the statistical error; the standard error is about as uncertain
_TOLERATED_LOGLIK_ERROR = 0.5
_LOGLIK_PASSES = 6  # the log-likelihood gets a sixth of the work allowed


@dataclass(frozen=True)
class Problem:
    box: Box
    candidates: Sequence[ParticleLikelihood]  # with conditional weights; the quietest is used
    errors: Errors
    name_rows: Callable[[Ints], str]


def fit_auto(problem: Problem, effort: Effort, stream: Stream) -> Fit:
    optimum = maximise(problem.candidates, problem.box, effort, stream)
    return _report(problem, optimum, optimum.root.theta, effort, stream)


def _report(problem: Problem, optimum: Optimum, theta: Floats, effort: Effort, stream: Stream) -> Fit:
    """The errors at the optimum, and the log-likelihood at `theta`."""
    root = optimum.root
    curvature, estimates, share = root.curvature, root.estimates, root.noise_share
    final = _final_pass(optimum, theta, effort, stream.child("loglik"))
    loglik, loglik_error = corrected_loglik(final) if np.isfinite(final.loglik) else (np.nan, np.nan)
    remedy = f"Raise the estimator's {'particles' if effort.particles else 'max_particles'}."
    warnings = curvature_warnings(curvature, _integrated(optimum, stream), problem.box, root.centre, 0.0)
    if not root.settled:
        warnings.append(UNSETTLED)
    loose = np.union1d(np.flatnonzero(~(estimates.row_errors <= 2 * ROW_ERROR)), final.bad_rows[:1])
    if len(loose):
        warnings.append(
            f"few particles reach {problem.name_rows(loose)}, so the estimate, the log-likelihood and "
            f"their errors are unreliable. Check those values, or give the noise heavier tails. {remedy}"
        )
    elif loglik_error > _TOLERATED_LOGLIK_ERROR:
        warnings.append(f"the log-likelihood is too noisy for its error to be reliable. {remedy}")
    if share > _TOLERATED_NOISE:
        warnings.append(
            f"with {optimum.particles:,} particles the simulation error is {share:.0%} of the statistical "
            f"error, above the aim of {PRECISION:.0%}, and the standard errors are about as uncertain. "
            f"{remedy}"
        )
    precise = share <= _TOLERATED_NOISE or effort.particles is not None
    return Fit(
        estimate=theta,
        std_error=curvature.std_errors(estimates, problem.errors),
        mc_error=root.mc_errors,
        loglik=loglik,
        loglik_error=loglik_error,
        converged=bool(root.settled and precise and not len(loose)),
        samples=optimum.particles,
        paths=[np.array(root.path)],
        warnings=warnings,
        surface=optimum.surface(optimum.particles, stream.child("surface")),
    )


def _final_pass(optimum: Optimum, theta: Floats, effort: Effort, stream: Stream) -> RowEstimates:
    """On fresh numbers, and of a size fixed beforehand, so that no lucky draw is selected."""
    most = effort.most_particles or affordable(optimum.likelihood, _LOGLIK_PASSES)
    wanted = 1.5 * optimum.particles * (optimum.root.estimates.loglik_error / LOGLIK_ERROR) ** 2
    particles = effort.particles or int(min(max(wanted, optimum.particles / 4), most))
    return optimum.surface(particles, stream)(theta, False)


def _integrated(optimum: Optimum, stream: Stream) -> Objective:
    """The change in log-likelihood from the centre, by the midpoint rule on the less noisy score."""
    centre, surface = (
        optimum.root.centre,
        optimum.surface(max(optimum.particles // 4, 2048), stream.child("shape")),
    )

    def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
        shift = theta - centre
        middle = surface(centre + shift / 2)
        return RowEstimates.exact(middle.scores @ shift, middle.scores)

    return evaluate


def _score(surface: Objective, theta: Floats) -> Floats:
    estimates = surface(theta)
    if not estimates.usable:
        raise LostError(estimates, theta)
    return estimates.score


def fit_robbins_monro(
    problem: Problem,
    surface_at: Callable[[int, int], Objective],
    schedule: Schedule,
    starts: Sequence[Floats],
    reference: Effort,
    stream: Stream,
) -> Fit:
    """`surface_at(i, k)` is the filter of iteration k from start i. The likeliest end is kept."""

    def path_from(index: int) -> Floats:
        return robbins_monro(
            lambda theta, k: _score(surface_at(index, k), theta), problem.box, starts[index], schedule
        )

    paths = [path_from(index) for index in range(len(starts))]
    ends = [schedule.estimate(path) for path in paths]
    if len(ends) > 1:
        judge = problem.candidates[0].surface(2**14, stream.child("choice"))
        ends.sort(key=lambda end: -judge(end, False).loglik)
    optimum = maximise(problem.candidates, problem.box, reference, stream.child("reference"), ends[0])
    remedy = "Use more particles, samples or iterations, a lag, another gain, or `sa: auto`."
    return replace(_judged(problem, optimum, ends[0], reference, remedy, stream), paths=paths)


def fit_by_newton(
    problem: Problem,
    surface_like: Callable[[ParticleLikelihood], Objective],
    reference: Effort,
    stream: Stream,
) -> Fit:
    """Solves a noisier score's equation, with the start, tuning and curvature of the conditional filter."""
    optimum = maximise(problem.candidates, problem.box, reference, stream.child("reference"))
    surface, directions, path = (
        surface_like(optimum.likelihood),
        optimum.root.curvature.directions,
        list(optimum.root.path),
    )
    for _ in range(4):
        slope = directions.T @ _score(surface, path[-1])
        distance = float(np.linalg.norm(slope))
        path.append(problem.box.project(path[-1] + directions @ slope / max(1, distance / 3)))
        if distance < NEAR_ENOUGH:
            break
    remedy = "Use more samples or particles, or the conditional estimator."
    return replace(_judged(problem, optimum, path[-1], reference, remedy, stream), paths=[np.array(path)])


def _judged(
    problem: Problem, optimum: Optimum, theta: Floats, effort: Effort, remedy: str, stream: Stream
) -> Fit:
    reference = _report(problem, optimum, theta, effort, stream)
    return judged(reference, optimum.root.theta, optimum.root.curvature, problem.box, remedy)
