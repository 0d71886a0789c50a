"""Maximum likelihood with nothing to tune, and an honest account of the result.

A pilot locates the maximum. The sample then grows until the simulation error is a small share of the
statistical one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.errors import RunError, listing
from glrsim.inference.ascent import Climb
from glrsim.inference.edges import Edge, LimitProfile, is_spike, saturated, slide, support_edges, suspects
from glrsim.inference.information import Errors
from glrsim.inference.likelihood import Hints, Likelihood, RowEstimates
from glrsim.inference.pilot import Pilot
from glrsim.inference.policy import ROW_ERROR, Optimum, StepPolicy
from glrsim.inference.policy import Effort as Effort
from glrsim.inference.progress import TimeEstimate
from glrsim.inference.result import Fit, Maximum
from glrsim.inference.ties import Ties
from glrsim.inference.verdicts import UNSETTLED, judge
from glrsim.numerics.box import Box
from glrsim.progress import is_watched
from glrsim.streams import Stream
from glrsim.symbolic.printing import show

_TIE_GAIN = 1e-3  # in log-likelihood, for which an estimate leaves a bound on another parameter
_FIRST_GROWTH = 4  # from the pilot's sample
_EDGE_NOISE = 0.05  # in log-likelihood: with more, an edge is believed only on the last sample
_GROWTH_TO_FIXED = 64  # a small sample takes the long steps before the user's own takes the last
_TOLERATED_LOGLIK_ERROR = 0.5  # beyond it, the log of a mean is too skewed for a standard error


class ImpossibleDataError(RunError):
    """No parameter value was found under which every row has a positive density and a score."""

    def __init__(self, estimates: RowEstimates, theta: Floats) -> None:
        super().__init__("some rows are impossible under the model")
        self.estimates, self.theta = estimates, theta


@dataclass(frozen=True)
class FitProblem:
    box: Box
    candidates: Sequence[Likelihood]  # estimators of one likelihood, of which the quietest is used
    errors: Errors
    name_rows: Callable[[Ints], str]
    hints: Hints


@np.errstate(all="ignore")
def maximise(
    problem: FitProblem, effort: Effort, stream: Stream, near: Floats | None = None
) -> tuple[StepPolicy, Optimum]:
    """With `near`, only that start is tried. Raises ImpossibleDataError."""
    clock = TimeEstimate(problem.candidates, effort)
    timer = clock.timed if is_watched() else None
    pilot = Pilot(problem.candidates, problem.box, stream.child("pilot"), effort.cap, timer, problem.hints)
    policy, found = pilot.search(near)
    clock.is_piloting, policy.unsearched = False, sorted(pilot.unsearched)
    if policy.most_pilot_samples and not found.estimates.usable:  # the pilot has already tried more
        raise ImpossibleDataError(found.estimates, found.theta)
    most = effort.cap or policy.affordable()
    samples = min(_FIRST_GROWTH * pilot.samples[policy], most)
    policy.likelihood = policy.likelihood.tuned(found.theta, samples, stream.child("tuning"))
    optimum = None
    while not optimum or samples > optimum.samples:
        path = optimum.path if optimum else found.path
        optimum = _settled(policy, samples, stream.child(samples), path, optimum, samples >= most)
        if policy.likelihood.is_exact or any(edge.is_unbounded for edge in policy.edges):
            break
        if effort.samples:
            samples = min(most, _GROWTH_TO_FIXED * samples)
        elif (excess := policy.excess(optimum, effort.precision or policy.precision)) > 1:
            samples = policy.grown(samples, excess, most)
    clock.is_over = True
    if len(optimum.estimates.bad_rows) or (policy.likelihood.is_bumpy and not optimum.estimates.usable):
        raise ImpossibleDataError(optimum.estimates, optimum.centre)
    return policy, optimum


def _settled(
    policy: StepPolicy, samples: int, stream: Stream, path: list[Floats], last: Optimum | None, is_last: bool
) -> Optimum:
    """A rule of quadrature that served where the search began is checked again where it ends."""
    optimum = _at_edges(policy, policy.settle(samples, stream, path, last), stream, is_last)
    if not (used := policy.likelihood).refined():
        return optimum
    policy.likelihood = used.tuned(optimum.theta, samples, stream.child("tuning"))
    if policy.likelihood is used:
        return optimum
    policy.box, policy.edges = policy.bounds, []  # the coarser rule may have made them
    return _settled(policy, samples, stream, optimum.path, None, is_last)


def _at_edges(policy: StepPolicy, optimum: Optimum, stream: Stream, is_last: bool) -> Optimum:
    """Holds each parameter that runs to a limit there, or leaves a plateau, and settles the others again."""
    for _ in range(len(optimum.theta) + 1):
        if not optimum.estimates.usable or is_spike(optimum.centre, optimum.estimates):
            break
        if path := _on_supports(policy, optimum):
            optimum = policy.settle(optimum.samples, stream, path, None)
            continue
        found = _first_finding(policy, optimum, stream.child("walks"), is_last)
        if found is None:
            break
        if isinstance(found, Edge):
            policy.hold(found)
            if found.is_unbounded:
                break
        path = [*optimum.path, found.theta if isinstance(found, Edge) else found]
        optimum = policy.settle(optimum.samples, stream, path, None)
    return optimum


def _on_supports(policy: StepPolicy, optimum: Optimum) -> list[Floats]:
    """Holds any parameters that meet the edge of a support, and returns the path there."""
    objective, box = optimum.objective, policy.box
    at = Climb(optimum.path, optimum.estimates, optimum.settled)
    if not (optimum.curvature.fault == "cliff" and policy.likelihood.is_exact):
        return []
    if saturated(objective, box, at.theta, at.estimates).any():
        return []
    edges = support_edges(objective, box, at)
    if any(edge.companions.any() for edge in edges):
        edges = support_edges(objective, box, at := slide(objective, box, at, edges))
    for edge in edges if at.settled else ():
        policy.hold(edge)
    return at.path if edges and at.settled else []


def _first_finding(
    policy: StepPolicy, optimum: Optimum, stream: Stream, is_last: bool
) -> Edge | Floats | None:
    centre = Climb([optimum.centre], optimum.estimates)
    limits = suspects(optimum.objective, policy.box, centre, optimum.curvature, optimum.settled)
    if not (limits := [each for each in limits if each not in policy.cleared]):
        return None
    objective, ascent = policy.for_limits(optimum, stream)
    if not (here := objective(optimum.theta)).usable:
        return None
    for index, limit in limits:
        profile = LimitProfile(objective, policy.box, ascent, index, limit)
        if (found := profile(Climb([optimum.theta], here))) is None:
            if optimum.settled and not profile.went_back:
                policy.cleared.add((index, limit))
        elif is_last or not isinstance(found, Edge) or found.noise < _EDGE_NOISE:
            return found
    return None


def fit_auto(problem: FitProblem, effort: Effort, stream: Stream, near: Floats | None = None) -> Fit:
    """The estimate at the maximum. Raises ImpossibleDataError."""
    fit = _fit_within(problem, effort, stream, near)
    if not (ties := problem.box.ties):
        return fit
    # A climb stalls against a wall. So it goes on along it, and then tries whether it may leave it.
    for _ in range(2 * len(ties.ties)):
        if not (tight := ties.tightened(fit.estimate)).active:
            break
        box = reduce(
            lambda box, k: box.holding(k, box.start[k]), tight.places, replace(problem.box, ties=tight)
        )
        along = _fit_within(replace(problem, box=box), effort, stream, box.project(fit.estimate))
        along = _on_ties(along, tight)
        fit = _fit_within(problem, effort, stream, along.estimate)
        if not fit.loglik > along.loglik + _TIE_GAIN + 3 * fit.loglik_error:
            return along
    return replace(fit, converged=fit.converged and not ties.tightened(fit.estimate).active)


def _on_ties(fit: Fit, ties: Ties) -> Fit:
    """Each parameter that an equation gives gets the error which that carries over to it."""
    estimate, slopes = ties.imposed(fit.estimate)
    equations = listing(f"{each.parameter} = {show(each.limit, False)}" for each in ties.active)
    warnings = [x for x in fit.warnings if not any(f"of {each.parameter} sits" in x for each in ties.active)]
    warnings.append(f"the estimate sits on the bound {equations}, which all the errors take as known.")
    fit = replace(fit, estimate=estimate, warnings=warnings, maximum=None)
    if fit.covariance is None:
        return fit
    is_unknown = np.abs(slopes) @ np.isnan(fit.std_error) > 0
    covariance = np.where(
        is_unknown | is_unknown[:, None], np.nan, slopes @ np.nan_to_num(fit.covariance) @ slopes.T
    )
    return replace(
        fit,
        covariance=covariance,
        std_error=np.sqrt(covariance.diagonal()),
        mc_error=np.abs(slopes) @ np.nan_to_num(fit.mc_error),
    )


def _fit_within(problem: FitProblem, effort: Effort, stream: Stream, near: Floats | None) -> Fit:
    policy, optimum = maximise(problem, effort, stream, near)
    fit = account(problem, policy, optimum, optimum.theta, effort, stream)
    if fit.maximum and not policy.likelihood.is_bumpy:
        fit = replace(fit, maximum=replace(fit.maximum, resume=partial(fit_auto, problem, effort, stream)))
    aim, share = effort.precision or policy.precision, optimum.noise_share
    has_errors = np.isfinite(fit.std_error).any()
    if policy.likelihood.is_exact or not has_errors or share <= aim * policy.tolerated / policy.precision:
        return fit
    shortfall = imprecision(share, aim, optimum.samples, policy.likelihood.unit, effort)
    return replace(fit, converged=fit.converged and bool(effort.samples), warnings=[*fit.warnings, shortfall])


@np.errstate(all="ignore")
def account(
    problem: FitProblem, policy: StepPolicy, optimum: Optimum, theta: Floats, effort: Effort, stream: Stream
) -> Fit:
    """The errors at the optimum, the log-likelihood at `theta`, and the reasons to doubt either."""
    curvature, estimates, likelihood = optimum.curvature, optimum.estimates, policy.likelihood
    shape = policy.shape(optimum, stream.child("shape"))
    verdict = judge(policy, optimum, shape)
    warnings, option = verdict.warnings + [UNSETTLED] * verdict.is_unexplained, effort.option(likelihood.unit)
    if policy.unsearched:
        warnings.append(
            f"the likelihood has too many maxima in {listing(policy.unsearched)} to compare them all, so "
            "there may be a higher one. Narrow the bounds."
        )
    loglik, loglik_error = policy.loglik(optimum, theta, effort.cap, stream.child("loglik"))
    mc_error = np.zeros_like(theta) if likelihood.is_exact else optimum.mc_errors
    if finer := likelihood.refined():
        there = finer.objective(optimum.samples, stream.child(optimum.samples))(optimum.centre)
        mc_error = np.hypot(mc_error, curvature.newton_step(there) - curvature.newton_step(estimates))
        loglik_error = math.hypot(loglik_error, there.loglik - estimates.loglik)
    remedy = f"raise the estimator's {option}" if option else "use the estimator auto with 'sa: auto'"
    loose = (
        np.empty(0, int) if likelihood.is_exact else np.flatnonzero(~(estimates.row_errors <= 2 * ROW_ERROR))
    )
    if len(loose):
        warnings.append(
            f"few {likelihood.unit} reach {problem.name_rows(loose)}, so the estimate, the log-likelihood "
            f"and their errors are unreliable. Check those values, give the noise heavier tails, or {remedy}."
        )
    elif likelihood.is_bumpy and not loglik_error <= _TOLERATED_LOGLIK_ERROR:
        warnings.append(f"the log-likelihood is too noisy for its error to be reliable. To use it, {remedy}.")
    return Fit(
        estimate=theta,
        std_error=np.where(verdict.has_error, curvature.std_errors(estimates, problem.errors), np.nan),
        covariance=curvature.covariance(estimates, problem.errors, verdict.has_error),
        mc_error=mc_error,
        loglik=loglik if np.isfinite(loglik) else np.nan,
        loglik_error=loglik_error,
        converged=verdict.is_maximum and not len(loose) and not policy.unsearched,
        samples=None if likelihood.is_exact else optimum.samples,
        paths=[np.array(optimum.path)],
        warnings=warnings,
        maximum=Maximum(
            shape,
            policy.bounds,
            policy.profile_ascent,
            Climb([optimum.centre], estimates, optimum.settled),
            curvature,
            policy.edges,
            problem.hints.breakpoints,
            verdict.has_profile,
        ),
    )


def imprecision(share: float, aim: float, samples: int, unit: str, effort: Effort) -> str:
    """The warning for a simulation error that stayed too large."""
    option = effort.option(unit)
    remedy = f"Raise the estimator's {option}." if option else "The estimator auto may do better."
    return (
        f"with {samples:,} {unit} the simulation error is {share:.1%} of the statistical error, above the "
        f"aim of {aim:.1%}. {remedy}"
    )


def describe_search(samples: int | None, unit: str, precision: float) -> str:
    """What `fit_auto` will do, for `glrsim explain`."""
    if samples:
        return f"Newton's method from several starts, on {samples:,} {unit}."
    return (
        f"Newton's method from several starts; the {unit} grow until the simulation error is under "
        f"{precision:.0%} of the statistical error."
    )
