"""Further starting points, for when the user's is poor or impossible."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.geometry import score_lengths
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of
from glrsim.numerics.box import Box
from glrsim.streams import Stream

_TRIALS_PER_PARAMETER = 12
_DESPERATE_TRIALS = 600
_CONCAVITY_TRIALS = 20  # and two more for each parameter; a third of them must be possible
_FIRST_TRIALS = 6
_IDLE = 1e-3  # standard errors that a parameter is worth as a whole; also a share of the way from a limit
_ROUNDING = 1e-10  # of a log-likelihood
_DECADES, _DESPERATE_DECADES = 4, 14  # to each side of the start


def scattered(
    box: Box, count: int, stream: Stream, flip_signs: bool = False, decades: int = _DECADES
) -> Floats:
    """(count, P): a Latin hypercube, across orders of magnitude where the bounds leave them open."""
    generator = stream.generator()
    points = np.empty((count, len(box.start)))
    for index, (start, low, high) in enumerate(zip(box.start, box.low, box.high, strict=True)):
        share = (generator.permutation(count) + generator.random(count)) / count
        factor = 10 ** (decades * (2 * share - 1) ** 3)  # most stay near the start's own size
        if np.isfinite(low) and np.isfinite(high):
            spans_decades = low > 0 and high > 50 * low
            points[:, index] = low * (high / low) ** share if spans_decades else low + (high - low) * share
        elif np.isfinite(low) or np.isfinite(high):
            bound, way = (low, 1) if np.isfinite(low) else (high, -1)
            points[:, index] = bound + way * (abs(start - bound) or 1.0) * factor
        else:
            signs = generator.choice([-1, 1], count) if flip_signs or not start else np.sign(start)
            points[:, index] = signs * (abs(start) or 1.0) * factor
    return points


def is_one_hill(objective: Objective, box: Box, top: Floats, stream: Stream) -> bool:
    """Whether scattered points and the top all lie under each other's tangents, as on a concave likelihood.

    Logit and Poisson regressions pass. Most other models fail within a few points.
    """
    points, totals = (
        np.vstack([top, scattered(box, _CONCAVITY_TRIALS + 2 * len(top), stream)]),
        totals_of(objective),
    )
    found = [totals(point) for point in points[:_FIRST_TRIALS]]
    if not _is_concave(points[:_FIRST_TRIALS], found):
        return False
    found += [totals(point) for point in points[_FIRST_TRIALS:]]
    return _is_concave(points, found) and sum(each.usable for each in found) > len(points) / 3


def _is_concave(points: Floats, found: list[RowEstimates]) -> bool:
    usable = [k for k, each in enumerate(found) if each.usable]
    heights, slopes = np.array([found[k].loglik for k in usable]), np.array([found[k].score for k in usable])
    tangents = heights + ((points[usable, None] - points[usable]) * slopes).sum(2)
    slack = _ROUNDING * (np.abs(heights) + np.abs(heights[:, None]))
    return not np.any(heights[:, None] > tangents + slack)


def revived(box: Box, theta: Floats, here: RowEstimates) -> Floats | None:
    """With what has ceased to act put back at its start, as a mixture's empty component and its weight."""
    if not here.usable:
        return None
    sizes = np.maximum(np.abs(theta), np.abs(box.start))
    if not (is_idle := (score_lengths(here) * sizes < _IDLE) & (theta != box.start)).any():
        return None
    is_at_limit = (np.abs(theta - box.limits) < _IDLE * np.abs(box.start - box.limits)).any(0)
    return np.where((is_idle | is_at_limit) & ~box.jumps, box.start, theta)


def promising_starts(objective: Objective, box: Box, count: int, stream: Stream) -> list[Floats]:
    """The best few of many scattered points; none if the data are impossible at all of them."""
    for trials, flip_signs, decades in (
        (_TRIALS_PER_PARAMETER * len(box.start), False, _DECADES),
        (_DESPERATE_TRIALS, True, _DECADES),
        (_DESPERATE_TRIALS, True, _DESPERATE_DECADES),
    ):
        points = scattered(box, trials, stream, flip_signs, decades)
        logliks = np.array([totals_of(objective)(point, False).loglik for point in points])
        best = [index for index in np.argsort(-logliks)[:count] if np.isfinite(logliks[index])]
        if best or np.isfinite(objective(box.start, False).loglik):
            break
    return [points[index] for index in best]
