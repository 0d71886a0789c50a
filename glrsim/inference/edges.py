"""Likelihoods whose highest point is no interior maximum: at a limit or an edge, at infinity, or nowhere.

Local figures cannot tell these from a maximum, as the score dies out on the way. So a suspect parameter is
walked towards its limit and back by factors, with the others refitted.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Bools, Floats, with_entry
from glrsim.inference.ascent import Ascent, Climb, nelder_mead, sweep
from glrsim.inference.geometry import LineSearch, score_lengths, whitened
from glrsim.inference.information import Curvature
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of, variance_of_mean
from glrsim.inference.profile import along_ridge, refitted
from glrsim.numerics.box import Box
from glrsim.numerics.roots import bisect

_LEVEL = 1e-3  # in log-likelihood: a difference that no test would notice, and above a large count's rounding
_SAME = 1e-6  # and one that changes no printed digit
_NOISE_MARGIN = 2.5
_TO_INFINITY = (2, *[4] * 14)  # the factors of successive steps
_TO_LIMIT = (0.1, *[0.01] * 7)
_BACK = (2, 2, 4, 4, *[16] * 12)
_REFIT_STEPS, _REFIT_SEARCH = 12, LineSearch(4, 4)  # a refit starts near its end
_RESOLUTION = 1.5  # the factor to which the end of a level stretch is located
_LEVEL_STEPS = 2  # in a row, after which the likelihood counts as having levelled off
_FALL = 10  # times the drop over the first step back. A parabola's is 4 at most
_MATERIAL = 0.5  # in log-likelihood: the cost of one standard error
_FAR = 1e4  # times the start
_SKEWED = 1.0  # third derivative, in standard errors. On the way to infinity it grows without end
_RUNNING = 0.1  # of the fastest parameter's relative growth
_CERTAIN = 1e-5  # a row's improbability, from which doubling its log-odds rounds it to 0
_SPIKE_ULPS = 50  # a density that is narrower, in units of a parameter's last digit, is a spike
_SPIKE_LOG_DENSITY = 150  # and so is one this high, which no unit of measurement explains
_BESIDE = 1e-3  # standard errors, were the likelihood regular
_NUDGE = 1e-6  # of a parameter that moves no row's density
_DOUBLINGS = 60
_SLIDES, _SLIDE_GAIN = 4, 1e-5


@dataclass(frozen=True)
class Edge:
    """The likelihood rises, or stays level, as one parameter goes to its `limit`."""

    index: int
    limit: float
    theta: Floats  # far enough along that nothing else changes any more
    companions: Bools  # the parameters that must run with it
    is_unbounded: bool = False
    noise: float = 0.0  # of the comparisons, in log-likelihood
    is_support: bool = False  # beyond the limit some row is impossible, as below the least of Pareto values


def is_spike(theta: Floats, here: RowEstimates) -> bool:
    """Whether the density of some row has grown until only rounding stopped it."""
    once = here.log_density if here.weights is None else here.log_density / here.weights
    if not here.usable or not (highest := once.max()) > 0:
        return False
    per_digit = here.largest_scores * np.spacing(np.abs(theta))
    return bool(highest > _SPIKE_LOG_DENSITY or per_digit.max() * _SPIKE_ULPS > 1)


def up_any_pole(objective: Objective, box: Box, found: Climb) -> Climb:
    """A climb stalls beside a density's pole, where it would pass for a maximum of ordinary height."""
    if found.settled or not found.estimates.usable:
        return found
    top, there = sweep(objective, box, found.theta, found.estimates)
    return Climb([*found.path, top], there) if is_spike(top, there) else found


def suspects(
    objective: Objective, box: Box, at: Climb, curvature: Curvature, settled: bool
) -> list[tuple[int, float]]:
    """Parameters with the limits that they may be running to, the likeliest first."""
    theta, errors, found = at.theta, curvature.errors, []
    is_doubtful = not settled or curvature.skewness > _SKEWED or np.isnan(errors[~curvature.on_bound]).any()
    for index in np.flatnonzero(~box.on_bound(theta)).tolist():
        value, low, high = theta[index], box.low[index], box.high[index]
        for limit in box.limits[:, index]:
            if np.isfinite(limit) and low <= limit <= high and not abs(value - limit) > errors[index]:
                found.append((abs(value - limit), index, limit))
        end = high if value > 0 else low
        if not value or np.isfinite(end):
            continue
        if is_doubtful and not abs(value) > errors[index]:
            found.append((abs(value), index, end))
        elif abs(value) > _FAR * (abs(box.start[index]) or 1):  # where rounding may have faked the curvature
            doubled = with_entry(theta, index, 2 * value)
            if objective(doubled, False).loglik > at.loglik - _LEVEL:
                found.append((0.0, index, end))
    spreads = np.linalg.norm(curvature.directions, axis=1)
    found.sort(key=lambda each: each[0] / spreads[each[1]] if spreads[each[1]] else 0)
    return [(index, float(limit)) for _, index, limit in found]


class LimitProfile:
    """Along the profile likelihood of one parameter, in multiples of its distance from an anchor."""

    def __init__(self, objective: Objective, box: Box, ascent: Ascent, index: int, limit: float) -> None:
        self.objective, self.box, self.ascent, self.index, self.limit = objective, box, ascent, index, limit
        self.anchor = limit if np.isfinite(limit) else float(np.clip(0, box.low[index], box.high[index]))
        self.noise = 0.0
        self.went_back = False  # if so, a refusal may be the noise's doing

    def __call__(self, start: Climb) -> Edge | Floats | None:
        """The edge; or a better point, if the start was on a plateau; or None if the limit is worse."""
        end, rises = start, list[float]()
        tip, level = start, 0
        for factor in _TO_LIMIT if np.isfinite(self.limit) else _TO_INFINITY:
            tip = self._step(tip, factor, end)
            if not np.isfinite(tip.loglik):
                break
            rise, margin = tip.loglik - end.loglik, self._margin(tip, end)
            if rise < -margin:
                return None if end is start or not self._is_above(end, start) else end.theta
            rises.append(rise)
            # Rounding may grow on the way to infinity, so that nothing is gained by going far.
            end = tip if rise > margin / _FALL or np.isfinite(self.limit) else end
            if (level := level + 1 if rise < margin else 0) == _LEVEL_STEPS:
                break
        else:
            if rises[-1] > max(_MATERIAL, rises[-2] / 2):
                return Edge(self.index, self.limit, end.theta, np.zeros(len(end.theta), bool), True)
        # A ridge of equal values may end at a limit too.
        if np.isfinite(self.limit) and not self._is_above(end, start) and self._companions(end, start).any():
            return None
        # Where the approach is exponential, one step back from the first level point may fall already.
        is_steep = np.isinf(self.limit) and level == _LEVEL_STEPS and tip is not end
        if is_steep and self._is_far_above(end, self._step(end, 1 / _BACK[0], end)):
            end = tip
        return self._confirmed(end)

    def _confirmed(self, end: Climb) -> Edge | Floats | None:
        """Going back, the likelihood must be level at first and then fall. Else nothing is identified."""
        trail, level, noise, self.went_back = [end], end, self.noise, True
        for size in _BACK:
            factor = size if np.isfinite(self.limit) else 1 / size
            if trail[1:] and abs(end.loglik - trail[-1].loglik) < _SAME:  # half the decades to the start
                gaps = np.abs(
                    [self.box.start[self.index], trail[-1].theta[self.index]] - np.array(self.anchor)
                )
                leap = float(np.sqrt((gaps[0] or 1) / gaps[1]))
                factor = max(factor, leap) if np.isfinite(self.limit) else min(factor, leap)
            point = self._step(trail[-1], factor, end)
            drop, margin = end.loglik - point.loglik, self._margin(point, end)
            if drop < -margin:
                return point.theta
            if len(trail) == 1 and self._is_far_above(end, point):
                return None
            if trail[1:] and drop > max(_FALL * (end.loglik - trail[1].loglik), 4 * margin):
                break
            if point.theta[self.index] == trail[-1].theta[self.index]:
                return None
            trail.append(point)
            level = point if drop < margin else level
        else:
            return None
        if np.isinf(self.limit):
            nearest = [each for each in trail if end.loglik - each.loglik < _SAME][-1]
            return Edge(self.index, self.limit, nearest.theta, self._companions(end, trail[1]), noise=noise)
        if self._companions(end, self._last_level(end, level, point)).any():  # a ridge, again
            return None
        return Edge(self.index, self.limit, end.theta, np.zeros(len(end.theta), bool), noise=noise)

    def _last_level(self, end: Climb, level: Climb, fallen: Climb) -> Climb:
        """By bisection, as a step back may have crossed most of a ridge."""
        ratio = (fallen.theta[self.index] - self.anchor) / (level.theta[self.index] - self.anchor)
        while ratio > _RESOLUTION:
            point = self._step(level, ratio := float(np.sqrt(ratio)), end)
            level = level if self._is_above(end, point) else point
        return level

    def _companions(self, end: Climb, other: Climb) -> Bools:
        """The parameters that had to move between the two."""
        moved = (end.theta != other.theta) & (np.arange(len(end.theta)) != self.index)
        for index in np.flatnonzero(moved):
            kept = with_entry(other.theta, index, end.theta[index])
            moved[index] = other.loglik - self.objective(kept, False).loglik > _MATERIAL + self.noise
        return moved

    def _margin(self, one: Climb, other: Climb) -> float:
        """The least difference between the two that means something."""
        if np.isfinite(one.loglik):
            differences = one.estimates.density_noise.sum(1) - other.estimates.density_noise.sum(1)
            self.noise = float(np.sqrt(variance_of_mean(differences)))
        return _LEVEL + _NOISE_MARGIN * self.noise

    def _is_above(self, one: Climb, other: Climb) -> bool:
        return one.loglik > other.loglik + self._margin(other, one)

    def _is_far_above(self, one: Climb, other: Climb) -> bool:
        return not one.loglik - other.loglik < _FALL * self._margin(other, one)

    def _step(self, last: Climb, factor: float, rival: Climb) -> Climb:
        """The others are refitted, unless the point is as good as `rival` without that."""
        theta, index = last.theta, self.index
        value = self.anchor + factor * (theta[index] - self.anchor)
        value = float(np.clip(value, self.box.low[index], self.box.high[index]))
        box = self.box.holding(index, value)
        plain = box.project(theta)
        point = Climb([plain], self.objective(plain))
        if abs(point.loglik - rival.loglik) < self._margin(point, rival) or box.on_bound(plain).all():
            return point
        guesses = along_ridge(self.box, theta, last.estimates, index, value)
        guesses += [box.project(theta * factor)] * bool(np.isinf(self.limit))
        ascent = replace(self.ascent, search=_REFIT_SEARCH, iterations=_REFIT_STEPS, uses_bfgs=False)
        return refitted(self.objective, box, ascent, guesses)


def saturated(objective: Objective, box: Box, theta: Floats, here: RowEstimates) -> Bools:
    """The parameters that would grow further, did not some rows' probabilities round to 1."""
    directions, _ = whitened(here, ~box.on_bound(theta))
    shares = np.nan_to_num(np.abs(directions @ (directions.T @ here.score) / theta), posinf=0)
    running = shares > _RUNNING * shares.max()
    lost = objective(box.project(np.where(running, 2 * theta, theta)), False).bad_rows
    is_certain = np.abs(here.log_density[lost]) + np.abs(here.scores[lost] * theta).sum(1) < _CERTAIN
    return running & bool(len(lost) and is_certain.all())


def support_edges(objective: Objective, box: Box, at: Climb) -> list[Edge]:
    """The parameters that cannot move without losing a row. Those that lose the same rows are companions."""
    theta, lost = at.theta, dict[int, set[int]]()
    for index in np.flatnonzero(~box.on_bound(theta)).tolist():
        for way in (1, -1):
            if len(rows := objective(box.advance(theta, way * _step(at, index)), False).bad_rows):
                lost[index] = lost.get(index, set()) | set(rows.tolist())
    if len(set().union(*lost.values())) == len(at.estimates.log_density):  # a limit of the model, then
        return []

    def companions(index: int) -> np.ndarray:
        return np.array([k != index and bool(lost.get(k, set()) & lost[index]) for k in range(len(theta))])

    return [Edge(index, theta[index], theta, companions(index), is_support=True) for index in lost]


def slide(objective: Objective, box: Box, start: Climb, edges: list[Edge]) -> Climb:
    """Along an edge that several parameters share, as a frontier's intercept and slope do.

    A search stalls against the cliff. So one parameter is kept on the edge, and the others see no cliff.
    """
    theta, totals = start.theta, totals_of(objective)
    outwards = {
        edge.index: np.sign(start.estimates.score[edge.index]) * _step(start, edge.index) for edge in edges
    }

    def is_possible(point: Floats) -> bool:
        return bool(np.isfinite(totals(point, False).loglik))

    def on_edge(point: Floats, outward: Floats) -> Floats:
        """By bisection, as there is nothing but possible and impossible to go by."""
        way = 1 if is_possible(point) else -1
        trail = (box.project(point + way * 2.0**k * outward) for k in range(_DOUBLINGS))
        if (beyond := next((each for each in trail if is_possible(each) != (way > 0)), None)) is None:
            return point
        inside, outside = (point, beyond)[::way]
        halvings = np.log2(np.abs(outside - inside).max() / (_NUDGE * _BESIDE * np.abs(outward).max()))
        return bisect(lambda x: not is_possible(x), inside, outside, math.ceil(halvings))[0]

    inwards = (k for k, way in outwards.items() if way.any() and is_possible(theta - way / _BESIDE))
    if (leader := next(inwards, None)) is None:
        return start

    def kept_on_edge(theta: Floats, gradient: bool = True) -> RowEstimates:
        return objective(on_edge(theta, outwards[leader]), gradient)

    found = nelder_mead(kept_on_edge, box.holding(leader, theta[leader]), start, _SLIDES, _SLIDE_GAIN)
    return Climb([*start.path, on_edge(found.theta, outwards[leader])], found.estimates, found.settled)


def _step(at: Climb, index: int) -> Floats:
    length, theta = score_lengths(at.estimates)[index], at.theta
    size = _BESIDE / length if length else _NUDGE * (abs(theta[index]) or 1)
    return with_entry(0 * theta, index, size)
