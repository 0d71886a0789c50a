"""Chooses among whole numbers and among valleys, on common samples that grow until the best is clear."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import permutations, product

import numpy as np

from glrsim.arrays import Floats
from glrsim.numerics.common_numbers import CommonSample
from glrsim.optimization.evaluation import Evaluation, OverBudgetError, spread
from glrsim.optimization.kkt import CLEAR_ERRORS
from glrsim.optimization.oracle import Candidate, Oracle
from glrsim.optimization.pieces import Region

_GROWTH = 4
_MOST_LISTED, _MOST_LISTED_WITH_DESCENTS = 400, 24  # combinations of whole numbers that are all tried
_MOST_CANDIDATES = 12  # that go on to a larger sample
_EVALUATIONS_PER_DESCENT = 4  # from a near start
_MOST_MOVES = 200
FARTHEST_COUNT = 1e4  # times its start: a whole number that gets there is running away

Counts = tuple[float, ...]


def rank_and_select(oracle: Oracle, ends: Sequence[Candidate], sample: CommonSample) -> list[Candidate]:
    """The winner, and then any others that the largest sample could not tell from it."""
    field, tried = list(ends), defaultdict[Region | None, set[Counts]](set)
    each_takes = 1 if oracle.space.is_whole.all() else _EVALUATIONS_PER_DESCENT
    while True:
        if oracle.space.is_whole.any():
            with suppress(OverBudgetError):
                for piece in list(dict.fromkeys(each.piece for each in field))[:_MOST_CANDIDATES]:
                    oracle.confine(piece)
                    _explore(oracle, field, tried[piece], sample)
        field = _survivors(field)
        paths = min(_GROWTH * sample.paths, oracle.sizes.most, oracle.affordable(each_takes * len(field)))
        if (len(field) == 1 and not field[0].kkt.is_doubtful.any()) or paths < 2 * sample.paths:
            return field
        sample = oracle.draw(paths)
        try:
            points = [_again(oracle, each, sample) for each in field]
        except OverBudgetError:
            return field
        for place, (point, each) in enumerate(zip(points, field, strict=True)):
            oracle.confine(each.piece)
            field[place] = oracle.descend(point, sample, each.path)


def _again(oracle: Oracle, candidate: Candidate, sample: CommonSample) -> Evaluation:
    oracle.confine(candidate.piece)
    return oracle.required(candidate.x, sample)


def _survivors(field: Sequence[Candidate]) -> list[Candidate]:
    """Best first, without those that are clearly infeasible, or clearly worse than one that is feasible."""
    leader, *others = ranked = sorted(field, key=lambda each: each.kkt.rank)
    safe = next((x.kkt for x in ranked if not (x.kkt.excess.any() or x.kkt.is_doubtful.any())), None)
    kept = [leader]
    for each in others:
        if each.kkt.is_broken.any() or (each.kkt.excess.any() and not each.kkt.is_doubtful.any()):
            continue
        if safe and each.kkt is not safe:
            gap = each.kkt.lagrangian - safe.lagrangian
            if gap.mean() > CLEAR_ERRORS * spread(gap):
                continue
        kept.append(each)
    return kept[:_MOST_CANDIDATES]


def _explore(oracle: Oracle, field: list[Candidate], tried: set[Counts], sample: CommonSample) -> None:
    """Adds all combinations of the whole numbers if they are few, or else those that a local search meets."""
    whole, piece = oracle.space.is_whole, oracle.space.piece
    far = FARTHEST_COUNT * np.maximum(oracle.space.unit, 1).round()
    low, high = (
        np.where(np.isinf(bound) & (abs(limit) > far), np.sign(limit) * far, limit)[whole]
        for bound, limit in zip(
            (oracle.space.box.low, oracle.space.box.high), oracle.space.limits, strict=True
        )
    )
    tried.update(tuple(each.x[whole]) for each in field if each.piece is piece)

    def best() -> Candidate:
        return min((each for each in field if each.piece is piece), key=lambda each: each.kkt.rank)

    def improves(counts: Floats) -> bool:
        origin, counts = best(), np.clip(counts, low, high)
        if tuple(counts) in tried:
            return False
        tried.add(tuple(counts))
        x = origin.x.copy()
        x[whole] = counts
        if point := oracle.evaluator.at(x, sample):
            field.append(oracle.descend(point, sample, origin.path))
        return best() is not origin

    combinations = math.prod(high - low + 1)
    if whole.all():
        is_few = combinations <= min(
            _MOST_LISTED, 4 * oracle.sizes.most / sample.paths + 50 * oracle.is_exact
        )
    else:
        is_few = combinations <= _MOST_LISTED_WITH_DESCENTS
    if is_few and oracle.affordable(_EVALUATIONS_PER_DESCENT * combinations) >= sample.paths:
        listed = np.array(list(product(*(np.arange(a, b + 1) for a, b in zip(low, high, strict=True)))))
        for counts in sorted(listed, key=lambda each: abs(each - field[0].x[whole]).sum()):
            improves(counts)
    for _ in range(_MOST_MOVES):
        if (move := next((x for x in _moves(len(low)) if improves(best().x[whole] + x)), None)) is None:
            return
        while improves(best().x[whole] + (move := 2 * move)):
            pass


def _moves(count: int) -> Iterator[Floats]:
    """One more or fewer of one kind; and then exchanges between two, which follow a constraint."""
    axes = np.eye(count)
    yield from (way * axis for axis in axes for way in (-1, 1))
    for more, fewer in permutations(axes, 2):
        yield more - fewer
        if count <= 3:
            yield from (2 * more - fewer, more - 2 * fewer, more + fewer, -more - fewer)
