"""Descends from several starts on a small sample, and tells their optima apart."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial, stats

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.estimator.common import CommonSample
from glrsim.fitting.starts import scattered
from glrsim.optimizing.balance import CLEAR_ERRORS, Balance
from glrsim.optimizing.effort import evaluations_to_locate
from glrsim.optimizing.evaluation import Evaluation, OverBudgetError, spread
from glrsim.optimizing.pieces import Partition
from glrsim.optimizing.workbench import Contender, Workbench

_TRIALS, _DECADES = 12, 2  # scattered points, and how far an open side lets them go
_TRIALS_IF_BOUNDED = 96  # for each bounded decision but the first, which a scan serves
_NEIGHBOURS, _MOST_STARTS = 6, 8
_RANKS = (0, 2, 4)  # of the trials that become starts; the very best tend to share one valley
_SAME = 0.02  # of a decision's scale
_BETWEEN = (0.5, 0.25, 0.75)  # where a ridge is looked for


def descend_from_starts(
    bench: Workbench,
    partition: Partition,
    sample: CommonSample,
    first: Evaluation | None,
    given: Sequence[Floats] | None,
) -> list[Contender]:
    """From each given start; or else from the user's, `first`, and from scattered ones within the budget."""
    space, ends = bench.space, list[Contender]()
    try:
        ends += [bench.descend(first, sample, [])] if first else []
        for x in given or ():
            if start := tried(bench, partition, x, sample):
                ends.append(descended(bench, start, sample))
        cause = bench.evaluator.cause
        is_stuck = not ends or ends[0].balance.excess.any() or not ends[0].balance.point.gradient.any()
        has_room = bench.affordable(_TRIALS + evaluations_to_locate(space)) >= sample.paths
        if given is None and (is_stuck or has_room):
            for start in _promising(bench, partition, sample):
                if not is_stuck and bench.affordable(evaluations_to_locate(space)) < sample.paths:
                    break
                ends.append(descended(bench, start, sample))
    except OverBudgetError:
        cause = bench.evaluator.cause or "the budget ran out. Raise it."
    if not ends:
        raise RunError(
            f"the goals could not be evaluated at the start, nor at any other point tried: {cause}"
        )
    return ends


def tried(bench: Workbench, partition: Partition, x: Floats, sample: CommonSample) -> Contender | None:
    """In the piece where it lies. None where the model is undefined."""
    x = np.where(bench.space.is_whole, x.round(), x)
    bench.confine(partition.piece_at(x))
    point = bench.evaluator.at(x, sample)
    return Contender(Balance.at(point, bench.space)) if point else None


def descended(bench: Workbench, start: Contender, sample: CommonSample) -> Contender:
    bench.confine(start.piece)
    return bench.descend(start.balance.point, sample, [])


def _promising(bench: Workbench, partition: Partition, sample: CommonSample) -> list[Contender]:
    """Good trials. Several bounded decisions get many, and first those that beat their neighbours."""
    space = bench.space
    count = _TRIALS_IF_BOUNDED * min(int(np.isfinite(space.box.high - space.box.low).sum()) - 1, 4)
    if count < _TRIALS or bench.affordable(2 * count + 4 * evaluations_to_locate(space)) < sample.paths:
        count = _TRIALS
    trials = scattered(space.box, count, bench.stream.child("starts"), True, _DECADES)
    starts = [start for x in trials if (start := tried(bench, partition, x, sample))]
    starts.sort(key=lambda start: start.balance.rank)
    ranks = [rank for rank in _RANKS if rank < len(starts)]
    if count > _TRIALS and len(starts) > _NEIGHBOURS:
        places = stats.rankdata([start.x for start in starts], axis=0)
        nearest = spatial.KDTree(places).query(places, 1 + _NEIGHBOURS)[1]
        ranks = list(dict.fromkeys([*np.flatnonzero(nearest.min(1) == np.arange(len(starts))), *ranks]))
    return [starts[rank] for rank in ranks[:_MOST_STARTS]]


def distinct(
    bench: Workbench, ends: Sequence[Contender], sample: CommonSample
) -> tuple[list[Contender], bool]:
    """The best end in each valley, best first, and whether a ridge parts any two."""
    kept, has_ridge, whole = list[Contender](), False, bench.space.is_whole
    for end in sorted(ends, key=lambda each: each.balance.rank):
        bench.confine(end.piece)
        alike = [other for other in kept if other.piece is end.piece and (other.x == end.x)[whole].all()]
        if not alike or (
            not end.balance.excess.any() and all(_are_parted(bench, x, end, sample) for x in alike)
        ):
            kept.append(end)
            has_ridge |= bool(alike)
    return kept, has_ridge


def are_near(bench: Workbench, one: Contender, other: Contender) -> bool:
    return bool((abs(one.x - other.x) <= _SAME * bench.space.scale(one.x) * ~bench.space.is_whole).all())


def _are_parted(bench: Workbench, better: Contender, worse: Contender, sample: CommonSample) -> bool:
    """Whether a point between them is clearly worse than both, as none is in a convex problem."""
    if are_near(bench, better, worse):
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
