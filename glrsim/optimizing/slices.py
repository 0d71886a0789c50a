"""The objective along each decision, with the others held at the optimum."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from glrsim.arrays import Floats
from glrsim.optimizing.balance import tolerance
from glrsim.optimizing.curvature import STEP
from glrsim.optimizing.effort import FEWEST_PATHS
from glrsim.optimizing.evaluation import Evaluation, OverBudgetError
from glrsim.optimizing.search import SearchEnd
from glrsim.optimizing.workbench import Workbench

_MOST_DECISIONS = 16
_OFFSETS = np.linspace(-1, 1, 9)
_REACH = 0.4  # of a decision's scale
_REACH_OF_COUNTS = 4


def slices(bench: Workbench, end: SearchEnd) -> Iterator[tuple[int, Evaluation, bool]]:
    """A decision's place, a point along it, and whether that is feasible; as many as the budget leaves."""
    count, sizes = min(len(end.x), _MOST_DECISIONS), bench.sizes
    paths = min(max(sizes.least / (2 * count), sizes.first), bench.affordable(count * len(_OFFSETS)))
    if paths < FEWEST_PATHS:
        return
    sample = bench.draw(paths)
    bench.confine(None)
    with suppress(OverBudgetError):
        for index in range(count):
            for value in _values(bench, end, index):
                if point := bench.evaluator.at(
                    np.where(np.arange(len(end.x)) == index, value, end.x), sample
                ):
                    excess = np.where(bench.space.is_equality, abs(point.value[1:]), point.value[1:])
                    yield index, point, bool((excess <= tolerance(point, bench.space)).all())


def _values(bench: Workbench, end: SearchEnd, index: int) -> Floats:
    space, reach = bench.space, _REACH * bench.space.scale(end.x)[index]
    if space.is_whole[index]:
        reach = _REACH_OF_COUNTS
    elif end.curvature and not end.curvature.is_kinked[index]:
        reach = min(reach, _REACH / STEP * end.curvature.steps[index])
    return np.unique(np.clip(end.x[index] + reach * _OFFSETS, space.box.low[index], space.box.high[index]))
