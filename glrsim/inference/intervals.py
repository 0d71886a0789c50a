"""Confidence intervals that do not assume a quadratic log-likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.errors import GlrsimError
from glrsim.inference.edges import Edge, is_spike, up_any_pole
from glrsim.inference.geometry import room_along, score_lengths
from glrsim.inference.likelihood import totals_of
from glrsim.inference.profile import Profile
from glrsim.inference.result import Fit, Maximum
from glrsim.inference.scans import GapScan
from glrsim.inference.verdicts import FAR_FROM_QUADRATIC, UNSETTLED, USE_PROFILE
from glrsim.progress import Countdown, unwatched

_DOUBLINGS = 32
_SHORT_OF_LIMIT = 1e-12  # of the way there, as the model may be undefined on it
_MOST_FAILED_SHARE = 0.02
WALD_ERROR = 0.05  # of its half-width, beyond which Wald's interval gives way to the profile
_PLAINLY_QUADRATIC = 0.1  # a third derivative t moves an end by t z / 6 of the half-width: 3% at z = 1.96
_MANY_ROWS = 200  # for each parameter, with which the fourth derivative is slighter still
_ROOT_TOLERANCE = 1e-4  # of the distance from the estimate
_HIGHER, _DEEPEST = 0.05, 50  # in log-likelihood
_RESUMPTIONS = 4
_MANY_PARAMETERS = 30  # beyond which a refit is dear, and each is so weakly tied that its ridge is straight
_LINE_STEPS, _LINE_ERROR = 12, 0.01


class _HigherError(Exception):
    """A profile has led to a higher hill, at the point that is the argument."""


def with_profile_intervals(fit: Fit, level: float, only_if_skewed: bool = False) -> Fit:
    """The values at which the log-likelihood, maximised over the others, is half a χ²(1) quantile down.

    With `only_if_skewed`, a parameter keeps Wald's interval if that is as good, and a doubtful fit gets none.
    """
    for _ in range(_RESUMPTIONS):
        try:
            return _profiled(fit, level, only_if_skewed)
        except _HigherError as higher:
            assert fit.maximum and fit.maximum.resume
            fit = fit.maximum.resume(*higher.args)
    return replace(fit, converged=False, warnings=[*fit.warnings, UNSETTLED])


@np.errstate(all="ignore")
def _profiled(fit: Fit, level: float, only_if_skewed: bool) -> Fit:
    maximum, critical = fit.maximum, float(special.ndtri(0.5 + level / 2))
    assert maximum is not None
    if only_if_skewed and not maximum.is_maximum:
        return fit
    ends = fit.estimate[:, None] + critical * np.outer(fit.std_error, [-1, 1])
    warnings = [x.removesuffix(USE_PROFILE) for x in fit.warnings if not x.startswith(FAR_FROM_QUADRATIC)]
    countdown = Countdown("The profile")
    cause = "each end of an interval takes several fits. To trade precision for time, use 'intervals: wald'."
    for index, name in enumerate(maximum.box.names):
        way = way_along(maximum, np.eye(1, len(ends), index)[0], critical)
        if only_if_skewed and way is not None and wald_holds(maximum, way, critical):
            pass
        elif (
            len(ends) > _MANY_PARAMETERS
            and way is not None
            and (reach := _along_line(maximum, way, critical))
        ):
            ends[index] = maximum.top.theta[index] + way[index] * np.array(reach)
        else:
            ends[index] = _profile_interval(maximum, index, level)
            limits = {edge.limit for edge in maximum.edges if edge.index == index}
            bounds = maximum.box.low[index], maximum.box.high[index]
            warnings += [
                f"the data do not limit {name} from {side}: its interval ends at {end:g}."
                for side, end, bound in zip(("below", "above"), ends[index], bounds, strict=True)
                if end == bound and end not in limits and not only_if_skewed
            ]
        countdown.report((index + 1) / len(ends), f"profile of {name}", cause)
    return replace(fit, interval=ends, warnings=warnings)


def way_along(maximum: Maximum, slopes: Floats, critical: float) -> Floats | None:
    """To the upper end of Wald's interval for a function with these slopes, if it has a standard error."""
    curvature = maximum.curvature
    along = slopes @ curvature.directions
    if not curvature.reliable[slopes != 0].all() or not along.any():
        return None
    return critical * curvature.directions @ along / np.linalg.norm(along)


def _depth(maximum: Maximum, way: Floats, critical: float) -> float:
    """The root of the profile's drop, as a share of that at an interval's end. NaN if it cannot be told.

    It is judged from the height on the ridge, and what a Newton step in the other directions would add.
    """
    directions, top = maximum.curvature.directions, maximum.top
    if (
        room_along(maximum.box, top.theta, way) < 1
        or not (there := totals_of(maximum.objective)(top.theta + way)).usable
    ):
        return np.nan
    slope = directions.T @ there.score
    across = slope @ slope - (there.score @ way) ** 2 / maximum.squared_length(way)
    # A gain of the others is a guess, which holds only while it is small.
    return (
        float(np.sqrt(2 * (top.estimates.loglik - there.loglik) - across)) / critical
        if across < 1
        else np.nan
    )


def wald_holds(maximum: Maximum, way: Floats, critical: float) -> bool:
    """Judged at its two ends."""
    curvature, theta, top = maximum.curvature, maximum.top.theta, maximum.top.estimates
    is_large = len(top.log_density) > _MANY_ROWS * len(theta) and not (top.is_noisy or curvature.at_kink)
    if is_large and curvature.skewness < _PLAINLY_QUADRATIC:
        return min(room_along(maximum.box, theta, way), room_along(maximum.box, theta, -way)) >= 1
    return all(abs(_depth(maximum, each, critical) - 1) < WALD_ERROR for each in (-way, way))


def _along_line(maximum: Maximum, way: Floats, critical: float) -> list[float] | None:
    """The multiples of `way` at which the interval ends, if its ridge is straight."""
    ends = []
    for sign in (-1, 1):
        trail, length = [(0.0, 0.0)], min(1.0, room_along(maximum.box, maximum.top.theta, sign * way) / 2)
        while abs(trail[-1][1] - 1) > _LINE_ERROR:
            (before, then), depth = trail[-1], _depth(maximum, sign * length * way, critical)
            if len(trail) > _LINE_STEPS or not (depth - then) * (length - before) > 0:
                return None
            trail.append((length, depth))
            length += (1 - depth) * (length - before) / (depth - then)
        ends.append(sign * length)
    return ends


def _profile_interval(maximum: Maximum, index: int, level: float) -> Sequence[float]:
    """The drop to the true value has a law of its own for a threshold and for the edge of a support."""
    box, top = maximum.box, maximum.top
    edge = next((each for each in maximum.edges if each.index == index), None)
    for other in (each for each in maximum.edges if each.is_support and each is not edge):
        box = box.holding(other.index, other.limit)
    if box.jumps[index]:  # Hansen (2000), Theorem 2
        scan = GapScan(
            maximum.objective, box, maximum.ascent, top, index, maximum.breakpoints[index](top.theta)
        )
        return scan.interval(-np.log1p(-np.sqrt(level)))
    depth = special.ndtri(0.5 + level / 2) ** 2 / 2
    if edge and edge.is_support:
        if edge.companions.any():
            return np.nan, np.nan
        depth = -np.log1p(-level)  # the drop to the true edge is exponential
    profile, centre = Profile(maximum.objective, box, maximum.ascent, top, index), top.theta[index]

    @cache
    def excess(value: float) -> float:
        """In the root of the drop, which is nearly linear."""
        found = (
            up_any_pole(maximum.objective, box.holding(index, value), profile(value))
            if value != centre
            else top
        )
        drop = (
            0.0 if is_spike(found.theta, found.estimates) else top.estimates.loglik - found.estimates.loglik
        )
        if drop < -_HIGHER - maximum.ascent.tolerance and found.settled and maximum.resume:
            raise _HigherError(found.theta)
        miss = float(np.sqrt(np.clip(drop, 0, _DEEPEST) / depth) - 1)
        return miss if abs(miss) > tolerance / 4 else 0.0  # which ends the search

    tolerance = max(_ROOT_TOLERANCE, maximum.ascent.tolerance**2 / 4)
    lengths, ends = _trial_lengths(maximum, index, edge, depth), []
    for side, given in enumerate((box.low[index], box.high[index])):
        limit, way = box.limits[side, index], 2 * side - 1
        bound = limit if way * centre < way * limit < way * given else given
        last = bound + _SHORT_OF_LIMIT * (centre - bound) if bound == limit and np.isfinite(bound) else bound
        if edge and edge.is_support and way * top.estimates.score[index] > 0:
            ends.append(centre)
        else:
            end = (
                last
                if edge and edge.limit == bound
                else first_crossing(excess, centre, way * lengths, last, tolerance)
            )
            ends.append(bound if end == last else end)
    return ends


def _trial_lengths(maximum: Maximum, index: int, edge: Edge | None, depth: float) -> Floats:
    """Growing distances from the estimate. On a limit the scores have died out, and give no scale."""
    centre, doublings = maximum.top.theta[index], 2.0 ** np.arange(_DOUBLINGS)
    if edge and np.isinf(edge.limit):
        return abs(centre) * np.append(1 - 1 / doublings[1:], doublings)
    if edge and not edge.is_support:
        return abs(centre - edge.limit) * 4.0 ** np.arange(1, 2 * _DOUBLINGS)
    scales = maximum.curvature.errors[index], 1 / score_lengths(maximum.top.estimates)[index], 1.0
    return np.sqrt(2 * depth) * next(filter(np.isfinite, scales)) * doublings


def first_crossing(
    excess: Callable[[float], float], centre: float, steps: Floats, bound: float, tolerance: float
) -> float:
    """The first root on the way to the bound, or else the bound."""
    from scipy import optimize  # slow to import

    inner = centre
    for step in steps:
        nearer = min if step > 0 else max
        outer = nearer(centre + step, bound)
        # A refit far past the end is slow. So first try twice as far on as a line through the last two says.
        if (rise := excess(inner) - excess(centre)) > 0:
            guess = nearer(inner - 2 * (inner - centre) * excess(inner) / rise, outer)
            outer = guess if guess not in (inner, bound) and excess(guess) >= 0 else outer
        if outer == bound and excess(halfway := (inner + bound) / 2) > 0:
            outer = halfway
        if excess(outer) >= 0:
            near = min(abs(outer - centre), abs(outer - inner))
            return optimize.brentq(excess, inner, outer, xtol=tolerance * near / 4)
        if outer == bound:
            break
        inner = outer
    return bound


def with_bootstrap_intervals(fit: Fit, refit: Callable[[int], Floats], resamples: int, level: float) -> Fit:
    """Bias-corrected percentiles of `refit(b)`, the estimate from the b-th data set simulated at the fit."""
    estimates, failures, countdown = [], [], Countdown("The bootstrap")
    cause = f"it makes {resamples:,} fits. To trade precision for time, lower 'resamples'."
    for number in range(resamples):
        try:
            with unwatched():
                estimates.append(refit(number))
        except GlrsimError as error:
            failures.append(error.message)
        countdown.report((number + 1) / resamples, f"bootstrap: {number + 1:,} of {resamples:,} fits", cause)
    warnings = list(fit.warnings)
    usable = len(failures) <= _MOST_FAILED_SHARE * resamples
    if failures:
        consequence = "they are left out" if usable else "so there is no interval"
        warnings.append(
            f"{len(failures)} of {resamples} bootstrap fits failed, and {consequence}. The first: "
            f"{failures[0]}"
        )
    resampled = np.reshape(estimates if usable else [], (-1, len(fit.estimate)))
    return replace(
        fit, interval=percentiles(fit.estimate, resampled, level), warnings=warnings, resampled=resampled
    )


def percentiles(estimate: Floats, resampled: Floats, level: float) -> Floats:
    """(values, 2): the bootstrap's, corrected for bias."""
    ends = np.full((len(estimate), 2), np.nan)
    for index, values in enumerate(resampled.T if len(resampled) else ()):
        below = (np.sum(values < estimate[index]) + np.sum(values == estimate[index]) / 2 + 0.5) / (
            len(values) + 1
        )
        scores = 2 * special.ndtri(below) + special.ndtri([0.5 - level / 2, 0.5 + level / 2])
        ends[index] = np.quantile(values, special.ndtr(scores), method="weibull")
    return ends
