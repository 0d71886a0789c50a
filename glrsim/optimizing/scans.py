"""Looks beyond the best optimum so far: in the other pieces, and along the whole range of each decision."""

import math
from contextlib import suppress
from itertools import product

import numpy as np

from glrsim.estimator.common import CommonSample
from glrsim.optimizing.balance import Balance
from glrsim.optimizing.effort import evaluations_to_locate
from glrsim.optimizing.evaluation import OverBudgetError
from glrsim.optimizing.pieces import Partition
from glrsim.optimizing.starts import are_near, descended, tried
from glrsim.optimizing.workbench import Contender, Workbench

_ALL_PIECES = 128  # so many are all searched
_DESCENTS = 6  # from the best points of one scan
_MOST_ROUNDS = 8


def scan(
    bench: Workbench, partition: Partition, sample: CommonSample, ends: list[Contender]
) -> list[Contender]:
    """Further optima of this sample. Rounds go on while they move the best one, and the budget lasts."""
    scanner = _Scanner(bench, partition, sample, ends)
    with suppress(OverBudgetError):
        for _ in range(_MOST_ROUNDS):
            before = scanner.best
            scanner.across_pieces()
            for index in range(len(partition.scans)):
                scanner.along(index)
            if scanner.best.piece is before.piece and are_near(bench, before, scanner.best):
                break
    return scanner.ends[len(ends) :]


class _Scanner:
    def __init__(
        self, bench: Workbench, partition: Partition, sample: CommonSample, ends: list[Contender]
    ) -> None:
        self.bench, self.partition, self.sample, self.ends = bench, partition, sample, list(ends)

    @property
    def best(self) -> Contender:
        return min(self.ends, key=lambda each: each.balance.rank)

    def across_pieces(self) -> None:
        """All of them, or else the most promising along one divider after another."""
        counts = self.partition.counts
        if math.prod(counts) <= _ALL_PIECES:
            self._search(list(product(*map(range, counts))), _ALL_PIECES)
            return
        for index, count in enumerate(counts):
            own = self.partition.piece_at(self.best.x).places
            self._search([(*own[:index], place, *own[index + 1 :]) for place in range(count)], _DESCENTS)

    def _search(self, places: list[tuple[int, ...]], most: int) -> None:
        bench, x, seen, starts = self.bench, self.best.x, {each.piece for each in self.ends}, []
        for piece in (piece for piece in map(self.partition.piece, places) if piece not in seen):
            bench.confine(piece)
            if point := bench.evaluator.at(x, self.sample):
                starts.append(Contender(Balance.at(point, bench.space)))
        self._descend(starts, most)

    def along(self, index: int) -> None:
        """From each dip in the scan, other than the one that holds the best point."""
        bench, best, values = self.bench, self.best, self.partition.scans[index]
        if bench.affordable(len(values) + evaluations_to_locate(bench.space)) < self.sample.paths:
            return
        is_moved = np.arange(len(best.x)) == index
        points = (tried(bench, self.partition, np.where(is_moved, x, best.x), self.sample) for x in values)
        line = sorted([best, *filter(None, points)], key=lambda each: each.x[index])
        dips = [
            each
            for before, each, after in zip([None, *line], line, [*line[1:], None], strict=False)
            if each is not best and _is_dip(each, before, after)
        ]
        self._descend(dips, _DESCENTS)

    def _descend(self, starts: list[Contender], most: int) -> None:
        for start in sorted(starts, key=lambda each: each.balance.rank)[:most]:
            self.ends.append(descended(self.bench, start, self.sample))


def _is_dip(point: Contender, before: Contender | None, after: Contender | None) -> bool:
    """Within its piece. Of equal points, only the first is one."""
    before, after = (each if each and each.piece is point.piece else None for each in (before, after))
    rank = point.balance.rank
    return (not before or rank < before.balance.rank) and (not after or rank <= after.balance.rank)
