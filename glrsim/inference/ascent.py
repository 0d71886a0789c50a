"""Climbs a log-likelihood within bounds.

A projected Newton method, in coordinates that the rows' scores make free of units. SciPy's bounded
optimisers need a good scaling to start from, and stop at the -inf that a likelihood returns wherever
the data are impossible.
"""

from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats, with_entry
from glrsim.inference.geometry import (
    LineSearch,
    is_moderate,
    room_along,
    scaled_gradient,
    score_lengths,
    whitened,
    worth_moving,
)
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of
from glrsim.numerics.box import Box

_IDLE_STEPS, _IDLE_GAIN = 5, 1e-4  # so many steps in a row that gain so little end a climb
_NEAR = 0.3  # standard errors, within which a simulated objective may be too bumpy for a line search
_FAR_SEARCH, _NEAR_SEARCH = LineSearch(24, 24), LineSearch(0, 3)
_ROUNDING = 1e-14  # of the log-likelihood
_FLATTEST = 1e-8  # curvature, beside the largest
_SIMPLEX_EVALUATIONS = 400  # per parameter
_STUMBLES = 4  # quasi-Newton runs in one climb that fail at once, after which no more are tried
_RESTARTS = 4  # of such a run from the scores' outer product, which also confirms its end
_SECANT_STEPS = 10  # in one go, and two more for each parameter
_BACKTRACKS, _SHORTEST = 3, 0.1
# Of the gain, and of the fall in slope, that the slope promises; a parabola's top has 1/2 and 1.
_SUFFICIENT = 0.05
_LEAST_ROOM = 0.2  # of a step; with less, a bound is in the way
_BLUR = 1e-13  # of the log-likelihood: a loss that rounding can explain
_SWEEPS = 8  # in one climb
_SWEEP_GAIN = 1.0  # in log-likelihood; a sweep that gains less has found the scale already


@dataclass(frozen=True)
class Ascent:
    """How to climb."""

    tolerance: float  # in standard errors from the maximum
    probe: float  # the standard errors over which curvature is measured; 0 for no Newton steps
    search: LineSearch = _FAR_SEARCH
    iterations: int = 150
    uses_bfgs: bool = False  # whether to try quasi-Newton steps, which need the log-likelihood's own gradient


@dataclass(frozen=True)
class Climb:
    path: list[Floats]
    estimates: RowEstimates  # at the last point
    settled: bool = False

    @property
    def theta(self) -> Floats:
        return self.path[-1]

    @property
    def loglik(self) -> float:
        return self.estimates.loglik if self.estimates.usable else -np.inf

    def continued(self, further: "Climb") -> "Climb":
        """By one that starts where this one ends."""
        return replace(further, path=self.path + further.path[1:])


def climb(objective: Objective, box: Box, start: Floats, ascent: Ascent) -> Climb:
    """Towards the nearest maximum."""
    path, here, idle, sweeps = [start], objective(start), 0, _SWEEPS
    stumbles, directions = _STUMBLES * ascent.uses_bfgs, None
    for _ in range(ascent.iterations * here.usable):
        if sweeps and is_far_off(box, path[-1], here):
            moved, there = sweep(objective, box, path[-1], here)
            sweeps = sweeps - 1 if there.loglik > here.loglik + _SWEEP_GAIN else 0
            if sweeps:
                path, here = [*path, moved], there
                if is_far_off(box, moved, here) and sweeps % 2:
                    continue  # a location's scale shows only once the spread's has been found
        if stumbles:
            found = bfgs(objective, box, Climb(path, here), ascent.tolerance, directions)
            if found.settled:
                return found
            stumbles -= len(found.path) == len(path)
            path, here = found.path, found.estimates
        theta = path[-1]
        steps, directions = _steps(objective, box, theta, here, ascent.probe)
        distance = np.sqrt(max(float(here.score @ steps[0]), 0.0))
        if distance < ascent.tolerance:
            return Climb(path, here, True)
        gain_needed = max(ascent.search.least_gain, ascent.tolerance**2 / 10, _ROUNDING * abs(here.loglik))
        is_inside = np.array_equal(box.advance(theta, steps[0]), theta + steps[0])
        search = ascent.search if distance > 1 or not ascent.probe else _NEAR_SEARCH
        for step in steps[:1] if distance < _NEAR and is_inside else steps:
            moved, loglik = search(objective, box, theta, here.loglik, step)
            if loglik - here.loglik > gain_needed and (there := objective(moved)).usable:
                break
        else:
            return Climb(path, here, distance < _NEAR)
        # Along a ridge of equally good values, steps can go on gaining next to nothing.
        idle = idle + 1 if loglik - here.loglik < _IDLE_GAIN else 0
        path, here = [*path, moved], there
        if idle == _IDLE_STEPS:
            return Climb(path, here, distance < _NEAR)
    return Climb(path, here)


def bfgs(
    objective: Objective, box: Box, start: Climb, tolerance: float, directions: Floats | None = None
) -> Climb:
    """Quasi-Newton steps of one evaluation each, for as long as the likelihood is nearly a parabola.

    The information is first taken as the identity along `directions`, or as the scores' outer product.
    """
    path, here, totals = start.path, start.estimates, totals_of(objective)
    for _ in range(_RESTARTS):
        own, _ = whitened(here, worth_moving(box, path[-1], here))
        if np.linalg.norm(own.T @ here.score) < tolerance:
            return Climb(path, here, True)
        steps, last, has_arrived = _secant_steps(
            totals, box, path[-1], here, own if directions is None else directions, tolerance
        )
        if not steps or not (there := last if totals is objective else objective(steps[-1])).usable:
            break
        path, here, directions = path + steps, there, None
        if not has_arrived:
            break
    return Climb(path, here)


def _secant_steps(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, directions: Floats, tolerance: float
) -> tuple[list[Floats], RowEstimates, bool]:
    """By the BFGS update (Nocedal and Wright 2006, 6.17). With whether the last point is the top."""
    inverse, slope, points = np.eye(directions.shape[1]), directions.T @ here.score, list[Floats]()
    for _ in range(_SECANT_STEPS + 2 * len(slope)):
        step = inverse @ slope
        if not step @ slope > (tolerance / 2) ** 2:
            return points, here, True
        if (room := room_along(box, theta, directions @ step)) < _LEAST_ROOM:
            break
        step *= float(min(room, 1.0))
        for _ in range(_BACKTRACKS):
            there, promised = objective(moved := box.advance(theta, directions @ step)), step @ slope
            gain = there.loglik - here.loglik if there.usable else -np.inf
            if gain > _SUFFICIENT * promised - _BLUR * abs(here.loglik):
                break
            step *= max(float(promised / (promised - gain)) / 2, _SHORTEST)  # to the top of the parabola
        else:
            break
        change = slope - directions.T @ there.score
        bend = step @ change
        if not bend > _SUFFICIENT * promised:  # a ramp or a plateau, which a line search crosses faster
            break
        theta, here, slope = moved, there, slope - change
        points.append(theta)
        across = np.eye(len(step)) - np.outer(step, change) / bend
        inverse = across @ inverse @ across.T + np.outer(step, step) / bend
    return points, here, False


def _steps(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, probe: float
) -> tuple[list[Floats], Floats | None]:
    """Newton's step, the outer-product step and a scaled gradient; and directions of unit curvature."""
    free = worth_moving(box, theta, here)
    directions, _ = whitened(here, free)
    slope = directions.T @ here.score
    plain = [directions @ slope, scaled_gradient(here, free)]
    if not probe:
        return plain, None
    curvature = np.eye(len(slope))
    for index, direction in enumerate(directions.T):
        signed = max(direction, -direction, key=lambda way: min(room_along(box, theta, way), probe))
        length = min(probe, room_along(box, theta, signed))
        if length > 0 and (there := totals_of(objective)(theta + length * signed)).usable:
            sign = 1.0 if signed is direction else -1.0
            curvature[index] = sign * directions.T @ (here.score - there.score) / length
    if not is_moderate(curvature):
        return plain, None
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    values = np.maximum(np.abs(values), _FLATTEST * np.abs(values).max(initial=1e-200))
    newton = directions @ vectors @ (vectors.T @ slope / values)
    return [newton, *plain], directions @ vectors / np.sqrt(values)


def nelder_mead(objective: Objective, box: Box, start: Climb, rounds: int = 1, gain: float = np.inf) -> Climb:
    """For a maximum at a kink or a cliff, where the gradient misleads.

    A simplex collapses against a cliff, so it is opened again for as long as it makes that `gain`.
    """
    for _ in range(rounds):
        height, start = start.estimates.loglik, _simplex_search(objective, box, start)
        if not start.estimates.loglik > height + gain + start.estimates.loglik_error:
            return start
    return replace(start, settled=False)


def _simplex_search(objective: Objective, box: Box, start: Climb) -> Climb:
    from scipy import optimize  # slow to import

    theta, here = start.theta, start.estimates
    with np.errstate(all="ignore"):
        scale = 1 / score_lengths(here)
    scale = np.where(np.isfinite(scale), scale, 0.1 * np.maximum(np.abs(theta), 1))
    moves = np.diag(scale)[:, (box.low < box.high) & ~box.jumps]
    if not (size := moves.shape[1]):
        return start
    found = optimize.minimize(
        lambda shift: -totals_of(objective)(box.advance(theta, moves @ shift), False).loglik,
        np.zeros(size),
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack([np.zeros(size), np.eye(size)]),
            "xatol": 1e-6,
            "fatol": 1e-5,
            "maxfev": _SIMPLEX_EVALUATIONS * size,
        },
    )
    top = box.advance(theta, moves @ found.x)
    return Climb([*start.path, top], objective(top), bool(found.success))


_UNANIMOUS = 0.99  # of the scores' sum of squares lies in their mean; at a maximum, none does
_GROWTH = 8  # of a step that has not passed the maximum
_EVALUATIONS = 160  # for one parameter: enough to cross 30 decades and then halve down to the last digit
_NEAR_TOP = 0.5  # standard errors
_LEVEL = 1e-3  # in log-likelihood: a gain that is smaller, and shrinking, shows a plateau
_SWEEP_ROUNDING = 1e-12  # of the log-likelihood


def is_far_off(box: Box, theta: Floats, here: RowEstimates) -> bool:
    """Whether all rows pull the same way, so that their scores say nothing of the curvature."""
    directions, _ = whitened(here, worth_moving(box, theta, here))
    return bool(np.square(directions.T @ here.score).sum() > _UNANIMOUS * here.rows)


def sweep(objective: Objective, box: Box, theta: Floats, here: RowEstimates) -> tuple[Floats, RowEstimates]:
    """Maximises over each parameter in turn."""
    for index in range(len(theta)):
        if worth_moving(box, theta, here)[index]:
            theta, here = _along(objective, box, theta, here, index)
    return theta, here


def _along(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, index: int
) -> tuple[Floats, RowEstimates]:
    """Brackets the score's change of sign, or the edge of the possible, and bisects."""
    way, length = np.sign(here.score[index]), score_lengths(here)[index]
    if not abs(here.score[index]) > _NEAR_TOP * length:
        return theta, here
    step = max(abs(here.score[index]) / length / length, _GROWTH * np.spacing(abs(theta[index])))
    beyond, gain = None, 0.0
    for _ in range(_EVALUATIONS):
        aim = theta[index] + way * step if beyond is None else (theta[index] + beyond) / 2
        trial = box.advance(theta, with_entry(theta, index, aim) - theta)
        if trial[index] in (theta[index], beyond):
            break
        there = objective(trial)
        is_no_lower = there.usable and there.loglik >= here.loglik - _SWEEP_ROUNDING * abs(here.loglik)
        if is_no_lower and abs(there.score[index]) <= _NEAR_TOP * score_lengths(there)[index]:
            return trial, there
        if not is_no_lower or way * there.score[index] < 0:
            beyond = trial[index]
            continue
        gain, last_gain = there.loglik - here.loglik, gain
        theta, here, step = trial, there, _GROWTH * step
        if beyond is None and _SWEEP_ROUNDING * abs(here.loglik) < gain < min(last_gain, _LEVEL):
            break
    return theta, here
