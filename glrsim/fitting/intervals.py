"""Confidence intervals that do not assume a quadratic log-likelihood."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.errors import GlrsimError
from glrsim.fitting.ascent import Gait, climb, crawl
from glrsim.fitting.geometry import score_lengths
from glrsim.fitting.result import Fit
from glrsim.fitting.verdicts import USE_PROFILE
from glrsim.likelihood.base import Objective, RowEstimates
from glrsim.progress import Countdown, unwatched

_DOUBLINGS = 32
_SHORT_OF_LIMIT = 1e-12  # of the way there, as the model may be undefined on it
_MOST_FAILED_SHARE = 0.02


@np.errstate(all="ignore")
def with_profile_intervals(fit: Fit, box: Box, level: float) -> Fit:
    """The values at which the log-likelihood, maximised over the others, is half a χ²(1) quantile down."""
    assert fit.objective is not None
    centre = fit.estimate if fit.offset is None else fit.estimate - fit.offset
    top, critical = fit.objective(centre), float(special.ndtri(0.5 + level / 2))
    noise = float(np.nan_to_num(top.loglik_error))
    scales = np.where(np.isfinite(fit.std_error), fit.std_error, 1 / score_lengths(top))
    ends, warnings = np.empty((len(centre), 2)), [text.removesuffix(USE_PROFILE) for text in fit.warnings]
    countdown = Countdown("The profile")
    cause = "each end of an interval takes several fits. To trade precision for time, use 'intervals: wald'."
    for index, name in enumerate(box.names):
        step = critical * (scales[index] if np.isfinite(scales[index]) else 1.0)
        edge = fit.edges.get(index)
        lengths = 1.1 * step * 2.0 ** np.arange(_DOUBLINGS)
        if edge is not None and np.isfinite(edge):  # the scores have died out, and give no scale
            lengths = abs(centre[index] - edge) * 4.0 ** np.arange(1, 2 * _DOUBLINGS)
        elif edge is not None:
            halvings = 1 - 0.5 ** np.arange(1, _DOUBLINGS)
            lengths = abs(centre[index]) * np.append(halvings, 2.0 ** np.arange(_DOUBLINGS))
        for side, given in enumerate((box.low[index], box.high[index])):
            limit, way = box.limits[side, index], 2 * side - 1
            bound = limit if way * centre[index] < way * limit < way * given else given
            is_open = bound == limit and np.isfinite(bound)
            last = bound + _SHORT_OF_LIMIT * (centre[index] - bound) if is_open else bound
            profile = _Profile(fit.objective, box, centre, index, top.loglik, noise)
            end = last if edge == bound else _crossing(profile, centre[index], way * lengths, last, critical)
            ends[index, side] = bound if end == last else end
            countdown.report((2 * index + side + 1) / ends.size, f"profile of {name}", cause)
            if end == last and edge != bound:
                warnings.append(
                    f"the data do not limit {name} from {('below', 'above')[side]}: its interval ends "
                    f"at {bound:g}."
                )
    return replace(fit, interval=ends, warnings=warnings)


class _Profile:
    """The root of twice the drop in the profile log-likelihood, which is nearly linear in the parameter."""

    def __init__(
        self, objective: Objective, box: Box, centre: Floats, index: int, top: float, noise: float
    ) -> None:
        self.objective, self.index, self.top, self.noise = objective, index, top, noise
        self.others = others = np.arange(len(centre)) != index
        kept = (each[others] for each in (centre, box.low, box.high, *box.limits))
        self.box = Box(tuple(np.array(box.names)[others]), *kept)
        self.solved = {float(centre[index]): centre[others]}

    def __call__(self, value: float) -> float:
        def held(theta: Floats, gradient: bool = True) -> RowEstimates:
            found = self.objective(np.insert(theta, self.index, value), gradient)
            if not gradient:
                return found
            return replace(
                found, scores=found.scores[:, self.others], score_noise=found.score_noise[..., self.others]
            )

        start = self.solved[min(self.solved, key=lambda known: abs(known - value))]
        if self.others.any():
            found = climb(held, self.box, start, Gait(max(1e-3, self.noise), 0.3 if self.noise else 0.01))
            if not found.settled and np.isfinite(found.estimates.loglik) and not self.noise:
                found = crawl(held, self.box, found)
            loglik = found.estimates.loglik
            if np.isfinite(loglik):
                self.solved[value] = found.theta
        else:
            loglik = held(start, False).loglik
        return float(np.sqrt(2 * np.clip(self.top - loglik, 0, 50)))


def _crossing(
    profile: _Profile, centre: float, steps: Iterable[float], bound: float, critical: float
) -> float:
    from scipy import optimize  # slow to import

    known = {centre: 0.0}

    def excess(value: float) -> float:
        if value not in known:
            known[value] = profile(value)
        return known[value] - critical

    inner = centre
    for step in steps:
        outer = (min if step > 0 else max)(centre + step, bound)
        if excess(outer) > 0:
            xtol = abs(outer - inner) * max(1e-4, profile.noise / 4)
            return optimize.brentq(excess, inner, outer, xtol=xtol)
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
    ends, warnings = np.full((len(fit.estimate), 2), np.nan), list(fit.warnings)
    usable = len(failures) <= _MOST_FAILED_SHARE * resamples
    if failures:
        consequence = "they are left out" if usable else "so there is no interval"
        warnings.append(
            f"{len(failures)} of {resamples} bootstrap fits failed, and {consequence}. The first: "
            f"{failures[0]}"
        )
    for index, values in enumerate(np.transpose(estimates) if usable else ()):
        below = (np.sum(values < fit.estimate[index]) + np.sum(values == fit.estimate[index]) / 2 + 0.5) / (
            len(values) + 1
        )
        scores = 2 * special.ndtri(below) + special.ndtri([0.5 - level / 2, 0.5 + level / 2])
        ends[index] = np.quantile(values, special.ndtr(scores), method="weibull")
    return replace(fit, interval=ends, warnings=warnings)
