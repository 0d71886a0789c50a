"""The observed information at an estimate, and the standard errors that follow from it."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import linalg

from glrsim.arrays import Bools, Floats
from glrsim.inference.geometry import is_moderate, room_along, score_lengths, whitened
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of, variance_of_mean
from glrsim.numerics.box import Box

Errors = Literal["information", "sandwich"]

_NOISE_MARGIN = 9  # a direction's information must be this many times what noise alone would give it
_PART_OF_FLAT = 0.05  # of a flat direction's largest component
_SMALLEST_PROBE = 1e-4  # of the one asked for
_RESCALINGS = 6
_SOUND_SCALE = (0.3, 10)  # the information along directions whose length was guessed well enough
_LEAST_INFORMATION = 1e-6
# Wide probes err by the likelihood's bend, and narrow ones by rounding. The usual pair lies between.
_PROBES = (0.128, 0.016, 2e-3, 2.5e-4, 3e-5, 4e-6)
USUAL_PROBES = _PROBES[2:4]
_PLAIN_PROBE = _PROBES[4]
_ROWS_FOR_ONE_SIDE = 200  # for each parameter; with fewer, the skewness is seldom slight
_SLIGHT_SKEWNESS = 0.4  # third derivative, in standard errors
_SLIGHT_DEPARTURE = 0.03  # in log-likelihood; a warning takes ten times as much along one direction
_AGREEMENT, _LEAST_AGREEMENT = 5e-5, 0.02  # between the errors from two probes
_AT_TOP = 1e-3  # standard errors
_DROP_AT_KINK = (0.05, 2)  # one standard error to each side, where a parabola has 0.5
_BEND_BIAS = 0.01  # of the information, which is left to a simulated likelihood's bend
_NUDGE = 1e-4  # of a parameter's size


@dataclass(frozen=True)
class Curvature:
    """The observed information, along the directions in which it could be measured."""

    directions: Floats  # (P, K); the information along them is the identity, so each is one standard error
    on_bound: Bools
    unidentified: Bools
    fault: Literal["", "cliff", "not a maximum"] = ""
    relative_error: float = 0.0  # of the information, from simulation
    skewness: float = 0.0  # the largest third derivative that shows beyond noise, in standard errors
    at_kink: bool = False  # there is no second derivative, and the scores' outer product stands in

    @property
    def reliable(self) -> Bools:
        return ~(self.on_bound | self.unidentified) & (not self.fault)

    @property
    def errors(self) -> Floats:
        return np.where(self.reliable, np.linalg.norm(self.directions, axis=1), np.nan)

    def newton_step(self, estimates: RowEstimates) -> Floats:
        return self.directions @ (self.directions.T @ estimates.score)

    def distance(self, estimates: RowEstimates) -> float:
        """To the maximum, in standard errors."""
        return float(np.linalg.norm(self.directions.T @ estimates.score))

    def noise(self, estimates: RowEstimates) -> float:
        """The simulation error of `distance`."""
        return float(np.sqrt(variance_of_mean(estimates.score_deviations @ self.directions).sum()))

    def std_errors(self, estimates: RowEstimates, errors: Errors = "information") -> Floats:
        return np.where(self.reliable, np.linalg.norm(self._root(estimates, errors), axis=1), np.nan)

    def _root(self, estimates: RowEstimates, errors: Errors) -> Floats:
        """Of H^-1, or of the sandwich H^-1 (sum of s s') H^-1 over the rows' scores s."""
        ways = self.directions
        return ways @ (estimates.unit_scores @ ways).T if errors == "sandwich" else ways

    def covariance(self, estimates: RowEstimates, errors: Errors, among: Bools) -> Floats:
        """Whose diagonal is the square of `std_errors`. NaN for the parameters outside `among`."""
        factor, among = self._root(estimates, errors), among & self.reliable
        return np.where(np.outer(among, among), factor @ factor.T, np.nan)

    def spread(self, estimates: RowEstimates) -> Floats:
        """The standard error of the Newton step, over the groups of samples."""
        steps = estimates.score_deviations @ self.directions @ self.directions.T
        return np.where(self.reliable, np.sqrt(variance_of_mean(steps)), np.nan)


def measure_curvature(
    objective: Objective,
    box: Box,
    theta: Floats,
    here: RowEstimates,
    probe: float = 0.05,
    guess: Curvature | None = None,
) -> Curvature:
    """By central differences of the score, `probe` standard errors to each side. `guess` sets that scale."""
    if given := _from_information(box, theta, here):
        return given
    on_bound = box.on_bound(theta)
    if not here.usable:
        return Curvature(np.zeros((len(theta), 0)), on_bound, np.zeros_like(on_bound), "cliff")
    directions, unidentified = _identified_directions(_telling(objective, box, theta, here), ~on_bound)
    is_alike = guess and np.array_equal([guess.on_bound, guess.unidentified], [on_bound, unidentified])
    if guess and is_alike and not guess.fault:
        directions = guess.directions
    if not directions.size:
        return Curvature(directions, on_bound, unidentified)
    # The scores give only a first scale: under a wrong model the curvature can be far from their spread.
    for _ in range(_RESCALINGS):
        probed = _information(objective, box, theta, here, directions, probe)
        if probed is None:
            return Curvature(directions[:, :0], on_bound, unidentified, "cliff")
        by_group, skewness = probed
        values, vectors = np.linalg.eigh(by_group.mean(0))
        whitening = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_INFORMATION))
        directions = directions @ whitening
        if np.all((np.abs(values) > _SOUND_SCALE[0]) & (np.abs(values) < _SOUND_SCALE[1])):
            break
    if np.any(values < _LEAST_INFORMATION):
        return Curvature(directions[:, :0], on_bound, unidentified, "not a maximum")
    variances = variance_of_mean(whitening.T @ (by_group - by_group.mean(0)) @ whitening)
    return Curvature(directions, on_bound, unidentified, "", float(np.sqrt(variances.max())), skewness)


def plain_curvature(objective: Objective, box: Box, theta: Floats, here: RowEstimates) -> Curvature | None:
    """Of a likelihood without noise, from one narrow pair of probes, if `theta` is an ordinary maximum.

    A bend, a kink or rounding would each make the differences ahead and behind disagree.
    """
    if curvature := _from_information(box, theta, here):
        return (
            None if curvature.unidentified.any() or curvature.distance(here) > 2 * _AGREEMENT else curvature
        )
    is_large = len(here.log_density) > _ROWS_FOR_ONE_SIDE * len(theta)
    curvature = _from_one_side(objective, box, theta, here) if is_large else None
    curvature = curvature or measure_curvature(objective, box, theta, here, _PLAIN_PROBE)
    if curvature.fault or curvature.unidentified.any():
        return None
    error = max(1, curvature.skewness) * max(_PLAIN_PROBE, curvature.distance(here))
    return curvature if error < 2 * _AGREEMENT else None


def _from_information(box: Box, theta: Floats, here: RowEstimates) -> Curvature | None:
    """Where the likelihood knows it. Nothing is then known of the skewness, which must not pass for none."""
    if not here.usable or here.information is None or not is_moderate(here.information):
        return None
    directions, unidentified = _identified_directions(here, ~(on_bound := box.on_bound(theta)))
    values, vectors = np.linalg.eigh(directions.T @ here.information @ directions)
    if not values.min(initial=1) > _LEAST_INFORMATION:
        return None
    return Curvature(
        directions @ vectors / np.sqrt(values), on_bound, unidentified, skewness=_SLIGHT_SKEWNESS
    )


def _from_one_side(objective: Objective, box: Box, theta: Floats, here: RowEstimates) -> Curvature | None:
    """By one probe ahead along each direction. A last one, back along them all, must agree with those."""
    directions, unidentified = _identified_directions(here, ~(on_bound := box.on_bound(theta)))
    ways = _PLAIN_PROBE * np.hstack([directions, -directions.sum(1, keepdims=True)]).T
    if unidentified.any() or not directions.size or any(room_along(box, theta, way) < 1 for way in ways):
        return None
    probes = [totals_of(objective)(theta + way) for way in ways]
    if not all(each.usable for each in probes):
        return None
    slopes = np.array([here.score - each.score for each in probes]) @ directions / _PLAIN_PROBE
    values, vectors = np.linalg.eigh((slopes[:-1] + slopes[:-1].T) / 2)
    if not _SOUND_SCALE[0] < values.min() <= values.max() < _SOUND_SCALE[1]:
        return None
    skewness = float(np.linalg.norm(slopes.sum(0)) / _PLAIN_PROBE / values.min() ** 1.5)
    found = Curvature(directions @ vectors / np.sqrt(values), on_bound, unidentified, skewness=skewness)
    return found if skewness < _SLIGHT_SKEWNESS else None


def is_parabola(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, curvature: Curvature
) -> bool:
    """Whether a hardly skewed likelihood also falls as it should along all its directions at once."""
    if (
        curvature.at_kink
        or not curvature.skewness < _SLIGHT_SKEWNESS
        or (count := curvature.directions.shape[1]) < 2
    ):
        return False
    drops = here.loglik - heights_around(objective, box, theta, curvature.directions.sum(1, keepdims=True))
    return bool(abs(drops.mean() - count / 2) < _SLIGHT_DEPARTURE)


def exact_curvature(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, guess: Curvature | None
) -> Curvature:
    """Of a likelihood without noise, from the two neighbouring probes that agree best."""

    @cache
    def by(probe: float) -> Curvature:
        return measure_curvature(objective, box, theta, here, probe, guess)

    def disagreement(pair: tuple[float, ...]) -> float:
        wide, narrow = map(by, pair)
        # Across a kink the differences ahead and behind disagree, and two probes agree only by chance.
        if wide.fault or narrow.fault or narrow.skewness * pair[1] > 1:
            return np.inf
        return float(np.abs(wide.errors / narrow.errors - 1)[wide.reliable].max(initial=0))

    if disagreement(USUAL_PROBES) < _AGREEMENT and by(USUAL_PROBES[1]).distance(here) < _AT_TOP:
        return by(USUAL_PROBES[1])
    widest = by(_PROBES[0])
    if widest.fault == "cliff":
        return widest
    if agreeing := [pair for pair in pairwise(_PROBES) if disagreement(pair) < _LEAST_AGREEMENT]:
        # Probes that fall off a bent ridge may agree too, so the narrowest pair has the last word.
        sound = [pair for pair in agreeing if disagreement((pair[1], agreeing[-1][1])) < _LEAST_AGREEMENT]
        return by(min(sound, key=disagreement)[1])
    directions, _ = _identified_directions(here, ~widest.on_bound)
    # One standard error of each parameter, with the others following.
    ways = (directions @ directions.T / np.linalg.norm(directions, axis=1))[:, directions.any(1)]
    drops = here.loglik - heights_around(objective, box, theta, ways)
    if drops.size and np.all((drops > _DROP_AT_KINK[0]) & (drops < _DROP_AT_KINK[1])):
        return Curvature(directions, widest.on_bound, widest.unidentified, at_kink=True)
    return widest


def simulated_curvature(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, probe: float
) -> Curvature:
    """With probes as narrow as the likelihood's bend needs, and as its noise allows.

    A third derivative t adds about (t h)² / 2 to the information that probes at ±h find.
    """
    curvature = measure_curvature(objective, box, theta, here, probe)
    for _ in range(_RESCALINGS):
        bias, allowed = (curvature.skewness * probe) ** 2 / 2, max(_BEND_BIAS, curvature.relative_error)
        if bias < allowed:
            break
        probe *= max(np.sqrt(allowed / bias) / 2, 1 / 8)
        narrower = measure_curvature(objective, box, theta, here, probe, curvature)
        if narrower.fault or narrower.relative_error > bias:
            break
        # At a kink, the bend only grows as the probes narrow.
        if (narrower.skewness * probe) ** 2 / 2 > bias / 2:
            return replace(curvature, skewness=narrower.skewness)
        curvature = narrower
    return curvature


def heights_around(objective: Objective, box: Box, theta: Floats, directions: Floats) -> Floats:
    """(K, 2): the log-likelihood one direction to either side; NaN for a pair that leaves the bounds."""
    heights = np.full((directions.shape[1], 2), np.nan)
    for index, direction in enumerate(directions.T):
        if min(room_along(box, theta, direction), room_along(box, theta, -direction)) >= 1:
            heights[index] = [
                totals_of(objective)(theta + way, False).loglik for way in (direction, -direction)
            ]
    return heights


def _telling(objective: Objective, box: Box, theta: Floats, here: RowEstimates) -> RowEstimates:
    """Scores that show what the parameters do. Those of equal rows all vanish at their maximum."""
    counts = 1 if here.weights is None else here.weights
    if np.ptp(here.log_density / counts) > 0 or not theta.all():
        return here
    nudged = objective(box.advance(theta, -_NUDGE * theta * ~box.on_bound(theta)))
    if not nudged.usable or np.any(score_lengths(nudged) < score_lengths(here)):
        return here
    # Rescaled from the nudge to one standard error, by the curvature that it shows.
    stretch = np.sqrt(np.abs(nudged.score / (_NUDGE * theta))) / score_lengths(nudged)
    return replace(nudged, scores=nudged.scores * np.nan_to_num(stretch, posinf=1))


def _identified_directions(here: RowEstimates, among: Bools) -> tuple[Floats, Bools]:
    """Drop directions in which no row's density changes by more than rounding and simulation noise."""
    directions, flat = whitened(here, among)
    inert = among & ~directions.any(1)
    if directions.size and here.is_noisy:
        noise, groups = (
            (here.score_noise @ directions).reshape(-1, directions.shape[1]),
            len(here.score_noise),
        )
        shares, vectors = linalg.eigh(_NOISE_MARGIN * noise.T @ noise / max(groups * (groups - 1), 1))
        flat = np.hstack([flat, directions @ vectors[:, shares > 1]])
        directions = directions @ vectors[:, shares <= 1]
    parts = np.abs(flat * score_lengths(here)[:, None])
    return directions, inert | (parts > _PART_OF_FLAT * parts.max(0)).any(1)


def _information(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, directions: Floats, probe: float
) -> tuple[Floats, float] | None:
    """Each group's (G, K, K) and the skewness. None if the data become impossible right beside `theta`."""
    slopes, slips, skewness = [], [], 0.0
    for direction in directions.T:
        if (pair := _probe_pair(objective, box, theta, direction, probe)) is None:
            return None
        (ahead, front_at, front), (behind, back_at, back) = pair
        top, middle, bottom = ((x.score + x.score_deviations) @ directions for x in (front, here, back))
        slopes.append((bottom - top) / (ahead + behind))
        slips.append((front_at - back_at) / (ahead + behind) - direction)
        if ahead and behind:
            third = 2 * ((top - middle) / ahead - (middle - bottom) / behind) / (ahead + behind)
            beyond_noise = np.square(third.mean(0)) - 4 * variance_of_mean(third - third.mean(0))
            skewness = max(skewness, float(np.sqrt(np.maximum(beyond_noise.sum(), 0))))
    if not is_moderate(np.array(slopes)):
        return None
    # Beside a large value, rounding puts a probe noticeably off its mark.
    sizes = np.abs(directions).max(1, keepdims=True) + np.finfo(float).tiny
    went = np.eye(len(slopes)) + np.linalg.pinv(directions / sizes) @ (np.transpose(slips) / sizes)
    by_group = np.moveaxis(np.array(slopes), 0, 2) @ np.linalg.pinv(went)
    return (by_group + by_group.transpose(0, 2, 1)) / 2, skewness


def _probe_pair(
    objective: Objective, box: Box, theta: Floats, direction: Floats, probe: float
) -> list[tuple[float, Floats, RowEstimates]] | None:
    """The distance, the point and its estimates, ahead and behind."""
    ahead, behind = (min(probe, room_along(box, theta, way)) for way in (direction, -direction))
    smallest = _SMALLEST_PROBE * (ahead + behind)
    while ahead + behind > smallest:
        points = [box.project(theta + length * direction) for length in (ahead, -behind)]
        front, back = map(totals_of(objective), points)
        if front.usable and back.usable:
            return [(ahead, points[0], front), (behind, points[1], back)]
        ahead, behind = ahead / 8, behind / 8
    return None
