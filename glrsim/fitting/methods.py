"""From a maximum to a whole fit, with an honest account of the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.parameters import Box
from glrsim.fitting import auto
from glrsim.fitting.inference import Curvature, Errors, curvature_warnings
from glrsim.fitting.result import Fit
from glrsim.likelihood.base import Likelihood, RowEstimates
from glrsim.streams import Stream

NEAR_ENOUGH = 0.25  # standard errors from the maximum; adds 3% to the total error
LOGLIK_ERROR = 0.05  # small beside the differences that a likelihood-ratio test looks for
UNSETTLED = "the search did not settle on a maximum. Try another start, or add bounds."
_LOGLIK_GROWTH = 16


@dataclass(frozen=True)
class Problem:
    box: Box
    references: Sequence[Likelihood]  # accurate estimators of the likelihood, of which the quietest is used
    errors: Errors
    name_rows: Callable[[Ints], str]


def fit_auto(problem: Problem, effort: auto.Effort, stream: Stream) -> Fit:
    optimum = auto.maximise(problem.references, problem.box, stream, effort)
    fit = fit_at(problem, optimum, optimum.theta, stream, effort.samples or effort.most_samples)
    loose = np.flatnonzero(~(optimum.estimates.row_errors <= 2 * auto.ROW_ERROR))
    warnings = list(fit.warnings)
    if len(loose):
        warnings.append(
            f"few samples reach {problem.name_rows(loose)}, so the estimate and its errors are unreliable. "
            "Check those values, or raise the estimator's samples or max_samples."
        )
    precise = optimum.noise_share <= effort.precision
    if not precise:
        warnings.append(imprecision(optimum.noise_share, optimum.samples, effort))
    converged = fit.converged and not len(loose) and (precise or effort.samples is not None)
    return replace(fit, converged=converged, warnings=warnings)


def fit_at(
    problem: Problem, optimum: auto.Optimum, theta: Floats, stream: Stream, most: int | None = None
) -> Fit:
    """The errors at the optimum, and the log-likelihood at `theta`."""
    curvature, estimates, exact = optimum.curvature, optimum.estimates, optimum.likelihood.is_exact
    warnings = curvature_warnings(curvature, optimum.surface, problem.box, optimum.theta, estimates.loglik)
    final = _final_pass(optimum, theta, stream.child("loglik"), most)
    return Fit(
        estimate=theta,
        std_error=curvature.std_errors(estimates, problem.errors),
        mc_error=np.zeros_like(theta) if exact else curvature.mc_errors(estimates),
        loglik=final.loglik if np.isfinite(final.loglik) else np.nan,
        loglik_error=final.loglik_error,
        converged=optimum.settled,
        samples=None if exact else optimum.samples,
        paths=[np.array(optimum.path)],
        warnings=warnings + [UNSETTLED] * (not optimum.settled),
        surface=optimum.surface,
    )


def _final_pass(optimum: auto.Optimum, theta: Floats, stream: Stream, most: int | None) -> RowEstimates:
    """An error that all rows share hardly moves the estimate, but adds up in the log-likelihood."""
    growth = min(2 * optimum.estimates.loglik_error / LOGLIK_ERROR, _LOGLIK_GROWTH)
    samples = min(growth * optimum.samples, most or auto.affordable_samples(optimum.likelihood))
    if growth > 2 and samples > optimum.samples:
        return optimum.likelihood.surface(int(samples), stream)(theta, False)
    return optimum.estimates if theta is optimum.theta else optimum.surface(theta, False)


def imprecision(share: float, samples: int, effort: auto.Effort) -> str:
    remedy = "samples" if effort.samples else "max_samples"
    return (
        f"with {samples:,} samples the simulation error is {share:.1%} of the statistical error, above the "
        f"aim of {effort.precision:.1%}. Raise the estimator's {remedy}."
    )


def judged(
    fit: Fit, maximum: Floats, curvature: Curvature, box: Box, remedy: str, at_least: float = 0
) -> Fit:
    """Takes a noisy method's distance from the likelihood's maximum as its simulation error.

    A noisy score's own spread misses its ratio bias and any iterations left undone; this distance does not.
    `at_least` is another measure of it in standard errors, for where the curvature gives none.
    """
    theta, offset = fit.estimate, fit.estimate - maximum
    distance = max(
        float(np.linalg.norm(np.linalg.lstsq(curvature.directions, offset, rcond=None)[0])), at_least
    )
    stuck = np.array(box.names)[((theta <= box.low) | (theta >= box.high)) & ~curvature.on_bound]
    warnings = [f"the estimate of {name} sits on its bound, but the maximum does not." for name in stuck]
    if distance > NEAR_ENOUGH:
        warnings.append(
            f"the estimate is over {NEAR_ENOUGH} standard errors from the likelihood's maximum. {remedy}"
        )
    return replace(
        fit,
        mc_error=np.hypot(offset, np.nan_to_num(fit.mc_error)),
        converged=bool(fit.converged and distance <= NEAR_ENOUGH),
        warnings=fit.warnings + warnings,
        offset=offset,
    )
