"""Descends from several starts on a small sample, and tells their optima apart."""

from collections.abc import Sequence

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.estimator.common import CommonSample
from glrsim.fitting.starts import scattered
from glrsim.optimizing.balance import CLEAR_ERRORS, Balance
from glrsim.optimizing.effort import evaluations_to_locate
from glrsim.optimizing.evaluation import Evaluation, OverBudgetError, spread
from glrsim.optimizing.workbench import Contender, Workbench

_TRIALS, _DECADES = 12, 2  # scattered points, and how far an open side lets them go
_RANKS = (0, 2, 4)  # of the trials that become starts; the very best tend to share one valley
_SAME = 0.02  # of a decision's scale
_BETWEEN = (0.5, 0.25, 0.75)  # where a ridge is looked for


def descend_from_starts(
    bench: Workbench, sample: CommonSample, first: Evaluation | None, given: Sequence[Floats] | None
) -> list[Contender]:
    """From each given start; or else from the user's, `first`, and from scattered ones within the budget."""
    space, ends = bench.space, list[Contender]()
    try:
        ends += [bench.descend(first, sample, [])] if first else []
        for x in given or ():
            if point := bench.evaluator.at(_rounded(bench, x), sample):
                ends.append(bench.descend(point, sample, []))
        cause = bench.evaluator.cause
        is_stuck = not ends or ends[0].balance.excess.any() or not ends[0].balance.point.gradient.any()
        has_room = bench.affordable(_TRIALS + evaluations_to_locate(space)) >= sample.paths
        if given is None and (is_stuck or has_room):
            for point in _promising(bench, sample):
                if not is_stuck and bench.affordable(evaluations_to_locate(space)) < sample.paths:
                    break
                ends.append(bench.descend(point, sample, []))
    except OverBudgetError:
        cause = bench.evaluator.cause or "the budget ran out. Raise it."
    if not ends:
        raise RunError(
            f"the goals could not be evaluated at the start, nor at any other point tried: {cause}"
        )
    return ends


def _rounded(bench: Workbench, x: Floats) -> Floats:
    return np.where(bench.space.is_whole, x.round(), x)


def _promising(bench: Workbench, sample: CommonSample) -> list[Evaluation]:
    trials = scattered(bench.space.box, _TRIALS, bench.stream.child("starts"), True, _DECADES)
    points = [point for x in trials if (point := bench.evaluator.at(_rounded(bench, x), sample))]
    points.sort(key=lambda point: Balance.at(point, bench.space).rank)
    return [points[rank] for rank in _RANKS if rank < len(points)]


def distinct(
    bench: Workbench, ends: Sequence[Contender], sample: CommonSample
) -> tuple[list[Contender], bool]:
    """The best end in each valley, best first, and whether a ridge parts any two."""
    kept, has_ridge, whole = list[Contender](), False, bench.space.is_whole
    for end in sorted(ends, key=lambda each: each.balance.rank):
        alike = [other for other in kept if (other.x == end.x)[whole].all()]
        if not alike or (
            not end.balance.excess.any() and all(_are_parted(bench, x, end, sample) for x in alike)
        ):
            kept.append(end)
            has_ridge |= bool(alike)
    return kept, has_ridge


def _are_parted(bench: Workbench, better: Contender, worse: Contender, sample: CommonSample) -> bool:
    """Whether a point between them is clearly worse than both, as none is in a convex problem."""
    if (abs(better.x - worse.x) <= _SAME * bench.space.scale(better.x)).all():
        return False
    if bench.affordable(len(_BETWEEN)) < sample.paths or not worse.balance.is_stationary:
        return False
    top = max((better.balance.point, worse.balance.point), key=lambda point: point.value[0])
    worst = np.maximum(np.maximum(better.balance.point.value[1:], worse.balance.point.value[1:]), 0)
    for share in _BETWEEN:
        if (point := bench.evaluator.at(better.x + share * (worse.x - better.x), sample)) is None:
            return False
        rise = point.values[:, 0] - top.values[:, 0]
        if rise.mean() > CLEAR_ERRORS * spread(rise) + 1e-7 * (abs(top.value[0]) + abs(point.value[0])):
            return True
        if (Balance.at(point, bench.space).excess > worst + CLEAR_ERRORS * point.error[1:]).any():
            return True
    return False
