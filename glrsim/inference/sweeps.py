"""Finds each parameter's order of magnitude, from a start too far off for any local model to hold."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.geometry import score_lengths, whitened, worth_moving
from glrsim.inference.likelihood import Objective, RowEstimates
from glrsim.numerics.box import Box

_UNANIMOUS = 0.99  # of the scores' sum of squares lies in their mean; at a maximum, none does
_GROWTH = 8  # of a step that has not passed the maximum
_EVALUATIONS = 160  # for one parameter: enough to cross 30 decades and then halve down to the last digit
_NEAR = 0.5  # standard errors
_LEVEL = 1e-3  # in log-likelihood: a gain that is smaller, and shrinking, shows a plateau
_ROUNDING = 1e-12  # of the log-likelihood


def is_far_off(box: Box, theta: Floats, here: RowEstimates) -> bool:
    """Whether all rows pull the same way, so that their scores say nothing of the curvature."""
    directions, _ = whitened(here, worth_moving(box, theta, here))
    rows = len(here.scores) if here.weights is None else here.weights.sum()
    return bool(np.square(directions.T @ here.score).sum() > _UNANIMOUS * rows)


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
    if not abs(here.score[index]) > _NEAR * length:
        return theta, here
    step = max(abs(here.score[index]) / length / length, _GROWTH * np.spacing(abs(theta[index])))
    beyond, gain = None, 0.0
    for _ in range(_EVALUATIONS):
        trial = theta.copy()
        trial[index] = theta[index] + way * step if beyond is None else (theta[index] + beyond) / 2
        trial = box.advance(theta, trial - theta)
        if trial[index] in (theta[index], beyond):
            break
        there = objective(trial)
        is_no_lower = there.usable and there.loglik >= here.loglik - _ROUNDING * abs(here.loglik)
        if is_no_lower and abs(there.score[index]) <= _NEAR * score_lengths(there)[index]:
            return trial, there
        if not is_no_lower or way * there.score[index] < 0:
            beyond = trial[index]
            continue
        gain, last_gain = there.loglik - here.loglik, gain
        theta, here, step = trial, there, _GROWTH * step
        if beyond is None and _ROUNDING * abs(here.loglik) < gain < min(last_gain, _LEVEL):
            break
    return theta, here
