"""The profile likelihood: the maximum over all parameters but one, which is held."""

from dataclasses import replace
from functools import cache

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.ascent import Ascent, Climb, bfgs, climb, nelder_mead
from glrsim.inference.geometry import score_lengths, whitened, worth_moving
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of
from glrsim.numerics.box import Box

_HALVINGS = 4  # of a step along the ridge, from whose end the others cannot be refitted
_FIRST_STEP, _RIDGE_DOUBLINGS = 0.1, 12  # in standard errors along a ridge
_ALONG, _ACROSS = 1e-4, 1e-9  # the same: off a ridge's crest, the curvature is far from the top's
_NARROW = 30  # a ridge is so many times longer than it is wide
_CLIFF = 1e6  # in log-likelihood: a depth that stands for impossible data


def along_ridge(box: Box, theta: Floats, here: RowEstimates, index: int, value: float) -> list[Floats]:
    """Guesses for the refit at `value`: the point, and its ridge followed as a line and as a power law."""
    box = box.holding(index, value)
    directions, _ = whitened(here, ~box.on_bound(plain := box.project(theta)))
    scores = here.unit_scores
    tangent = -directions @ ((scores @ directions).T @ scores[:, index])
    guesses = [theta + tangent * (value - theta[index])]
    guesses.append(theta * (value / theta[index]) ** (tangent * theta[index] / theta))
    return [plain, *(box.project(guess) for guess in guesses if np.isfinite(guess).all())]


def refitted(objective: Objective, box: Box, ascent: Ascent, guesses: list[Floats]) -> Climb:
    """From the likeliest guess."""
    heights = [totals_of(objective)(each, False).loglik for each in guesses] if guesses[1:] else [0.0]
    return climb(objective, box, guesses[int(np.argmax(heights))], ascent)


class Profile:
    """Each point is found from the nearest one that is known, so that the ridge is followed."""

    def __init__(self, objective: Objective, box: Box, ascent: Ascent, top: Climb, index: int) -> None:
        self.objective, self.box, self.ascent, self.top, self.index = objective, box, ascent, top, index
        self.known = {float(top.theta[index]): top.theta}
        self.last = top

    def __call__(self, value: float, halvings: int = _HALVINGS) -> Climb:
        index, box = self.index, self.box.holding(self.index, value)
        plain = box.project(self.top.theta)
        if ((box.low == box.high) | box.jumps).all():
            return Climb([plain], self.objective(plain), True)
        nearest = min(self.known, key=lambda known: abs(known - value))
        theta = self.known[nearest]
        here = next((x.estimates for x in (self.top, self.last) if x.theta is theta), None)
        guesses = along_ridge(self.box, theta, here or self.objective(theta), index, value)
        found = refitted(self.objective, box, self.ascent, guesses + [plain] * (theta is not self.top.theta))
        may_retry = halvings and (self.ascent.probe or not found.estimates.usable)  # bumps stop every climb
        if not found.settled and may_retry and self(halfway := (nearest + value) / 2, halvings - 1).settled:
            found = (
                max(found, self(value, halvings - 1), key=lambda each: each.estimates.loglik)
                if halfway != value
                else found
            )
        elif not found.settled and found.estimates.usable and self.ascent.uses_bfgs and halvings == _HALVINGS:
            found = nelder_mead(self.objective, box, found)
        if found.estimates.usable:
            self.known[value], self.last = found.theta, found
        return replace(found, path=[found.theta])


def _leader(box: Box, at: Climb) -> tuple[int, float]:
    """The parameter that the others can best stand in for, and its standard error."""
    directions, _ = whitened(at.estimates, worth_moving(box, at.theta, at.estimates))
    errors = np.linalg.norm(directions, axis=1)
    index = int(np.argmax(errors * score_lengths(at.estimates)))
    return index, errors[index]


def is_on_ridge(box: Box, at: Climb) -> bool:
    if not at.estimates.usable:
        return False
    index, error = _leader(box, at)
    return bool(error * score_lengths(at.estimates)[index] > _NARROW)


def follow_ridge(objective: Objective, box: Box, ascent: Ascent, start: Climb) -> Climb:
    """For a ridge so narrow and bent that a straight step leaves it at once. One parameter leads along it."""
    from scipy import optimize  # slow to import

    index, error = _leader(box, start)
    profile, best = Profile(objective, box, ascent, start, index), [start]

    @cache
    def depth(steps: float) -> float:
        value = start.theta[index] + steps * error
        found = profile(float(np.clip(value, box.low[index], box.high[index])))
        best[0] = max(best[0], found, key=lambda each: each.estimates.loglik)
        return min(start.estimates.loglik - found.estimates.loglik, _CLIFF)

    way = min((_FIRST_STEP, -_FIRST_STEP), key=depth)
    trail = [-way, 0.0, way]
    while depth(trail[-1]) < depth(trail[-2]) and len(trail) < _RIDGE_DOUBLINGS:
        trail.append(2 * trail[-1])
    ends = sorted((trail[-3], trail[-1]))
    optimize.minimize_scalar(depth, bounds=ends, options={"xatol": _ALONG})
    top = bfgs(objective, box.holding(index, best[0].theta[index]), best[0], _ACROSS)
    is_top = depth(trail[-1]) >= depth(trail[-2])
    return Climb([*start.path, top.theta], top.estimates, is_top)
