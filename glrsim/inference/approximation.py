"""Fits by a noisy score, each measured against the maximum that an accurate estimator finds."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.inference.likelihood import Likelihood, Objective, RowEstimates
from glrsim.inference.maximum_likelihood import FitProblem, account, imprecision, maximise
from glrsim.inference.pilot import Pilot
from glrsim.inference.policy import Effort, Optimum, StepPolicy
from glrsim.inference.result import Fit
from glrsim.inference.robbins_monro import Schedule, robbins_monro
from glrsim.streams import Stream

NEAR_ENOUGH = 0.25  # standard errors from the maximum; adds 3% to the total error
_GLR_SAMPLES = (2**16, 2**25)
_JUDGING_SAMPLES = 2**13  # to compare the ends of several starts
_NEWTON_STEPS = 6
_LONGEST_STEP = 3  # standard errors


class ScoreTracker:
    """Follows each row's score by D <- D + alpha_k (dp - p D), whose fixed point is E[dp] / E[p].

    So it has no ratio bias at a small sample size (Li and Peng, arXiv 2411.12995).

    With a `gain`, alpha_k = gain / k^exponent. D settles at the rate alpha_k p, and p differs between rows
    by orders of magnitude, so by default each row's gain is one over its mean density so far.
    """

    def __init__(self, exponent: float, gain: float | None = None) -> None:
        self.exponent, self.gain = exponent, gain
        self.scores = self.sums = self.squares = np.zeros(1)

    def update(self, estimates: RowEstimates, k: int) -> Floats:
        """The rows' scores (T, P) after the k-th fresh batch."""
        density = np.nan_to_num(estimates.density)
        gradient = np.nan_to_num(estimates.scores * density[:, None])
        if self.gain is None:
            # Past batches alone set the rate, which keeps it independent of this one. A mean within three
            # of its own errors of zero gives way to that noise, and no step overshoots.
            typical = np.maximum(self.sums, 3 * np.sqrt(self.squares)) / max(k - 1, 1)
            rate = 1 / np.maximum(np.maximum(typical * k**self.exponent, np.abs(density)), 1e-300)
        else:
            rate = np.full(len(density), self.gain / k**self.exponent)
        self.sums, self.squares = self.sums + density, self.squares + density**2
        self.scores = self.scores + rate[:, None] * (gradient - density[:, None] * self.scores)
        return self.scores

    @property
    def unreached(self) -> Ints:
        """The rows whose density over all batches is still not positive."""
        return np.flatnonzero(self.sums <= 0)


def scaled_score(scores: Floats) -> Floats:
    """The step that the outer product of the rows' scores takes to the maximum, whatever the units."""
    return np.linalg.lstsq(scores, np.ones(len(scores)), rcond=None)[0].astype(float)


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


def _row_warnings(problem: FitProblem, scores: Sequence[Score]) -> list[str]:
    rows = np.unique(np.concatenate([score.bad_rows for score in scores]))
    if not len(rows):
        return []
    return [
        f"the density estimate was zero or negative {scores[0].when} for {problem.name_rows(rows)}. "
        "A zero leaves the row out of the score, and a negative one distorts it. "
        "Use more samples, upper_tail with glr, or the conditional estimator."
    ]


@np.errstate(all="ignore")
def fit_by_steps(
    problem: FitProblem,
    objective_at: Callable[[int, int], Objective],
    new_score: Callable[[], Score],
    schedule: Schedule,
    starts: Sequence[Floats],
    reference: Effort,
    stream: Stream,
) -> Fit:
    """`objective_at(i, k)` has the samples of iteration k from start i. The likeliest end is kept."""

    def path_from(index: int, score: Score) -> Floats:
        return robbins_monro(
            lambda theta, k: score(objective_at(index, k)(theta), k), problem.box, starts[index], schedule
        )

    scores = [new_score() for _ in starts]
    paths = list(map(path_from, range(len(starts)), scores))
    ends = [schedule.estimate(path) for path in paths]
    if len(ends) > 1:
        judge = Pilot(problem.candidates, problem.box, stream.child("choice")).quietest(ends[0])
        objective = judge.objective(_JUDGING_SAMPLES, stream.child("choice"))
        ends.sort(key=lambda end: -objective(end, False).loglik)
    policy, optimum = maximise(problem, reference, stream.child("reference"), ends[0])
    remedy = f"Use more {policy.likelihood.unit} or iterations, another gain, or `sa: auto`."
    if policy.likelihood.is_exact:
        remedy = "Use more iterations, another gain, or `sa: auto`. Only glr gains from more samples."
    fit = _judged(account(problem, policy, optimum, ends[0], reference, stream), policy, optimum, remedy)
    return replace(fit, paths=paths, warnings=_row_warnings(problem, scores) + fit.warnings)


def _judged(fit: Fit, policy: StepPolicy, optimum: Optimum, remedy: str) -> Fit:
    """Takes a noisy method's distance from the likelihood's maximum as its simulation error.

    A noisy score's own spread misses its ratio bias and any iterations left undone; this distance does not.
    """
    offset, curvature, box = fit.estimate - optimum.theta, optimum.curvature, policy.box
    distance = float(np.linalg.norm(np.linalg.lstsq(curvature.directions, offset, rcond=None)[0]))
    if not policy.likelihood.is_bumpy:  # another measure, for where the curvature gives none
        drop = optimum.estimates.loglik - optimum.objective(fit.estimate, False).loglik
        distance = max(distance, np.sqrt(2 * max(drop, 0)))
    stuck = np.array(box.names)[box.on_bound(fit.estimate) & ~curvature.on_bound]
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


@np.errstate(all="ignore")
def fit_by_newton(
    problem: FitProblem,
    objective_like: Callable[[Likelihood, int], Objective],
    effort: Effort,
    reference: Effort,
    stream: Stream,
) -> Fit:
    """Solves the GLR score equation by Newton's method, on a sample that grows as needed.

    GLR's own log-likelihood is too noisy to climb, so the start and the curvature come from the problem's
    likelihood. `objective_like` gets that, as it was tuned, and the number of samples.
    """
    policy, optimum = maximise(problem, reference, stream.child("reference"))
    curvature, scale = optimum.curvature, optimum.curvature.std_errors(optimum.estimates)
    most, aim = effort.cap or _GLR_SAMPLES[1], effort.precision or policy.precision
    samples = effort.samples or min(_GLR_SAMPLES[0], most)
    while True:
        score, path = RatioScore(), list(optimum.path)
        objective = objective_like(policy.likelihood, samples)
        for _ in range(_NEWTON_STEPS):
            here = objective(path[-1])
            slope = curvature.directions.T @ score(here)
            distance = float(np.linalg.norm(slope))
            path.append(
                problem.box.advance(path[-1], curvature.directions @ slope / max(1, distance / _LONGEST_STEP))
            )
            noise = curvature.spread(here)
            share = np.inf if score.seen else float(np.nan_to_num(noise / scale).max())
            tolerance = NEAR_ENOUGH if policy.likelihood.is_bumpy else min(share, 1) / 5
            if distance < tolerance or (share > aim and samples < most):
                break
        if share <= aim or samples >= most:
            break
        samples = min(most, int(samples * min(64, 1.5 * (share / aim) ** 2)))
    remedy = f"Use more {policy.likelihood.unit}, or the conditional estimator."
    fit = _judged(account(problem, policy, optimum, path[-1], reference, stream), policy, optimum, remedy)
    mc_error = np.fmax(fit.mc_error, noise)
    share = float(np.nan_to_num(mc_error / scale).max()) if score.seen else share
    shortfall = [imprecision(share, aim, samples, policy.likelihood.unit, effort)] * (share > aim)
    return replace(
        fit,
        mc_error=mc_error,
        converged=fit.converged and (not shortfall or effort.samples is not None),
        samples=samples,
        paths=[np.array(path)],
        warnings=_row_warnings(problem, [score]) + fit.warnings + shortfall,
    )
