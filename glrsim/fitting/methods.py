"""Whole fits: an estimator, an optimiser, and an honest account of the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.parameters import Box
from glrsim.estimator.likelihood import GROUPS, Likelihood, RowEstimates, Surface
from glrsim.fitting import auto
from glrsim.fitting.inference import Errors, curvature_warnings
from glrsim.fitting.result import Fit
from glrsim.fitting.robbins_monro import Schedule, robbins_monro
from glrsim.streams import Stream

NEAR_ENOUGH = 0.25  # standard errors from the maximum; adds 3% to the total error
_GLR_SAMPLES = (2**16, 2**25)


@dataclass(frozen=True)
class Problem:
    box: Box
    references: Sequence[Likelihood]  # accurate estimators of the likelihood, of which the quietest is used
    errors: Errors
    name_rows: Callable[[Ints], str]


def fit_auto(problem: Problem, effort: auto.Effort, stream: Stream) -> Fit:
    optimum = auto.maximise(problem.references, problem.box, stream, effort)
    fit = _at_optimum(problem, optimum)
    loose = np.flatnonzero(~(optimum.estimates.row_errors <= 2 * auto.ROW_ERROR))
    warnings = list(fit.warnings)
    if len(loose):
        warnings.append(
            f"few samples reach {problem.name_rows(loose)}, so the estimate and its errors are unreliable. "
            "Check those values, or raise the estimator's samples or max_samples."
        )
    precise = optimum.noise_share <= effort.precision
    if not precise:
        warnings.append(_imprecision(optimum.noise_share, optimum.samples, effort))
    converged = fit.converged and not len(loose) and (precise or effort.samples is not None)
    return replace(fit, converged=converged, warnings=warnings)


def _at_optimum(problem: Problem, optimum: auto.Optimum) -> Fit:
    curvature, estimates = optimum.curvature, optimum.estimates
    warnings = curvature_warnings(curvature, optimum.surface, problem.box, optimum.theta, estimates.loglik)
    if not optimum.settled:
        warnings.append("the search did not settle on a maximum. Try another start, or add bounds.")
    exact = optimum.likelihood.is_exact
    return Fit(
        estimate=optimum.theta,
        std_error=curvature.std_errors(estimates, problem.errors),
        mc_error=np.zeros_like(optimum.theta) if exact else curvature.mc_errors(estimates),
        loglik=estimates.loglik,
        loglik_error=estimates.loglik_error,
        converged=optimum.settled,
        samples=None if exact else optimum.samples,
        paths=[np.array(optimum.path)],
        warnings=warnings,
    )


def _imprecision(share: float, samples: int, effort: auto.Effort) -> str:
    remedy = "samples" if effort.samples else "max_samples"
    return (
        f"with {samples:,} samples the simulation error is {share:.1%} of the statistical error, above the "
        f"aim of {effort.precision:.1%}. Raise the estimator's {remedy}."
    )


class _Watched:
    """Sums the rows' scores as the paper does, and remembers the rows whose density was not positive."""

    def __init__(self) -> None:
        self.rows: set[int] = set()

    def score(self, estimates: RowEstimates) -> Floats:
        defined = np.isfinite(estimates.scores).all(1)
        self.rows.update(estimates.bad_rows.tolist(), np.flatnonzero(~defined).tolist())
        return estimates.scores[defined].sum(0)

    def warnings(self, problem: Problem) -> list[str]:
        if not self.rows:
            return []
        rows = problem.name_rows(np.array(sorted(self.rows)))
        return [
            f"the density estimate was zero or negative at some iteration for {rows}. "
            "A zero leaves the row out of that iteration's score, and a negative one distorts it. "
            "Use more samples, upper_tail with glr, or the conditional estimator."
        ]


def fit_robbins_monro(
    problem: Problem,
    surface_at: Callable[[int], Surface],
    schedule: Schedule,
    starts: Sequence[Floats],
    samples: int | None,
    stream: Stream,
) -> Fit:
    """`surface_at(k)` gives the samples of iteration k. Of several starts, the likeliest end is kept."""
    watched = _Watched()
    paths = [
        robbins_monro(lambda theta, k: watched.score(surface_at(k)(theta)), problem.box, start, schedule)
        for start in starts
    ]
    ends = [schedule.estimate(path) for path in paths]
    if len(ends) > 1:
        judge = auto.Pilot(problem.references, problem.box, stream.child("choice"))
        surface = judge.quietest(ends[0]).surface(4096, stream.child("choice"))
        ends.sort(key=lambda end: -surface(end, False).loglik)
    optimum = auto.maximise(
        problem.references, problem.box, stream.child("reference"), auto.Effort(), ends[0]
    )
    fit = _judged(problem, ends[0], optimum, "Use more samples or iterations, another gain, or `sa: auto`.")
    return replace(fit, samples=samples, paths=paths, warnings=watched.warnings(problem) + fit.warnings)


def _judged(problem: Problem, theta: Floats, optimum: auto.Optimum, remedy: str) -> Fit:
    """An estimate from a noisy method, measured against the maximum that an accurate estimator finds.

    A noisy score's own spread misses its ratio bias and any iterations left undone; this distance does not.
    """
    reference, box = _at_optimum(problem, optimum), problem.box
    offset, there = theta - optimum.theta, optimum.surface(theta, False)
    scale = optimum.curvature.std_errors(optimum.estimates)
    drop = max(reference.loglik - there.loglik, 0.0)
    distance = max(float(np.nan_to_num(np.abs(offset) / scale).max()), np.sqrt(2 * drop))
    warnings = list(reference.warnings)
    stuck = ((theta <= box.low) | (theta >= box.high)) & ~optimum.curvature.on_bound
    warnings += [
        f"the estimate of {name} sits on its bound, but the maximum does not."
        for name in np.array(box.names)[stuck]
    ]
    if distance > NEAR_ENOUGH:
        warnings.append(
            f"the estimate is over {NEAR_ENOUGH} standard errors from the likelihood's maximum. {remedy}"
        )
    return replace(
        reference,
        estimate=theta,
        mc_error=np.hypot(offset, np.nan_to_num(reference.mc_error)),
        loglik=there.loglik if np.isfinite(there.loglik) else np.nan,
        loglik_error=there.loglik_error,
        converged=bool(reference.converged and distance <= NEAR_ENOUGH),
        warnings=warnings,
        offset=offset,
    )


def fit_glr_auto(problem: Problem, glr: Likelihood, effort: auto.Effort, stream: Stream) -> Fit:
    """Solves the GLR score equation by Newton's method.

    GLR's own log-likelihood is too noisy to climb, so the start and the curvature come from the references.
    """
    optimum = auto.maximise(problem.references, problem.box, stream.child("reference"), auto.Effort())
    curvature, scale = optimum.curvature, optimum.curvature.std_errors(optimum.estimates)
    most = effort.samples or effort.most_samples or _GLR_SAMPLES[1]
    samples = effort.samples or min(_GLR_SAMPLES[0], most)
    while True:
        watched, surface, path = (
            _Watched(),
            glr.surface(samples, stream.child(samples), GROUPS),
            [optimum.theta],
        )
        for _ in range(6):
            here = surface(path[-1])
            slope = curvature.directions.T @ watched.score(here)
            path.append(
                problem.box.project(
                    path[-1] + curvature.directions @ slope / max(1, np.linalg.norm(slope) / 3)
                )
            )
            noise = curvature.mc_errors(here)
            share = np.inf if watched.rows else float(np.nan_to_num(noise / scale).max())
            if np.linalg.norm(slope) < 0.2 * min(share, 1) or (share > effort.precision and samples < most):
                break
        if share <= effort.precision or samples >= most:
            break
        samples = min(most, int(samples * min(64, 1.5 * (share / effort.precision) ** 2)))
    fit = _judged(problem, path[-1], optimum, "Use more samples, or the conditional estimator.")
    mc_error = np.fmax(fit.mc_error, noise)
    share = float(np.nan_to_num(mc_error / scale).max()) if watched.rows else share
    shortfall = [_imprecision(share, samples, effort)] * (share > effort.precision)
    return replace(
        fit,
        mc_error=mc_error,
        converged=fit.converged and (not shortfall or effort.samples is not None),
        samples=samples,
        paths=[np.array(optimum.path + path[1:])],
        warnings=watched.warnings(problem) + fit.warnings + shortfall,
    )
