"""Searches the whole range of one parameter for hills that a climb would not reach."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from glrsim.arrays import Floats, with_entry
from glrsim.inference.ascent import Ascent, Climb
from glrsim.inference.edges import is_spike
from glrsim.inference.geometry import score_lengths, whitened, worth_moving
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of
from glrsim.inference.profile import Profile
from glrsim.numerics.box import Box

_HILLS = 3  # that one scan offers
_FIRST_CELLS, _FIRST_GAPS = 12, 32
_ALIKE = 0.7  # the cosine between the rows' scores at two points, which then lie on one hill
_FINEST = 2.0**-20  # of a first cell
_MOST_GAPS = 300  # that are refitted
_KINK_GAIN, _NO_GAIN = 2.0, 0.05  # in log-likelihood: the most within a first cell, and what is not sought
_REFIT_STEPS = 25
_FROM_POLE = 2.0 ** np.arange(4, -13, -1)  # times the start's distance from it


def _peaks(points: Sequence[tuple[Floats, float]], count: int = _HILLS) -> list[Floats]:
    """Of points with their heights, the highest that are no lower than their neighbours."""
    padded = np.array([-np.inf, *(height for _, height in points), -np.inf])
    tops = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
    return [points[k][0] for k in sorted(tops.tolist(), key=lambda k: -points[k][1])[:count]]


class RangeScan:
    """Between two ends, on a grid that is halved until neighbours have like scores, as on a periodogram.

    The other parameters take one scoring step at each point. `is_complete` unless the evaluations ran out.
    """

    def __init__(self, objective: Objective, box: Box, top: Climb, index: int, evaluations: int) -> None:
        self.objective, self.box, self.top, self.index = objective, box, top, index
        self.left, self.is_complete = evaluations, True

    def __call__(self, low: float, high: float) -> list[Floats]:
        """Starts on the other hills."""
        spaced = np.geomspace if low > 0 and high > 50 * low else np.linspace
        own = self.top.theta[self.index]
        grid = np.union1d(spaced(low, high, _FIRST_CELLS + 1), own)
        points = [self._stepped(*each) for each in self._refined(grid)]
        found = _peaks(points, _HILLS + 1)
        return [theta for theta in found if theta[self.index] != own][:_HILLS]

    def _at(self, value: float) -> tuple[Floats, RowEstimates]:
        theta, self.left = self.box.holding(self.index, value).project(self.top.theta), self.left - 1
        return theta, self.objective(theta)

    def _refined(self, grid: Floats) -> Iterator[tuple[Floats, RowEstimates]]:
        """From left to right, so that few points' rows are held at once."""
        yield (last := self._at(grid[0]))
        for low, high in pairwise(grid):
            pending = [self._at(high)]
            while pending:
                ends = last[0][self.index], pending[-1][0][self.index]
                is_settled = ends[1] - ends[0] < _FINEST * (high - low) or _are_alike(last[1], pending[-1][1])
                self.is_complete &= is_settled or self.left > 0
                if is_settled or self.left <= 0:
                    yield (last := pending.pop())
                else:
                    pending.append(self._at(sum(ends) / 2))

    def _stepped(self, theta: Floats, here: RowEstimates) -> tuple[Floats, float]:
        if not here.usable:
            return theta, -np.inf
        box = self.box.holding(self.index, theta[self.index])
        directions, _ = whitened(here, worth_moving(box, theta, here))
        slope = directions.T @ here.score
        moved = box.advance(theta, directions @ slope)
        height = totals_of(self.objective)(moved, False).loglik
        # The step itself may fail, as that of a phase does, and then its promise is the better guide.
        return moved if height > here.loglik else theta, max(height, here.loglik + float(slope @ slope) / 2)


def _are_alike(one: RowEstimates, other: RowEstimates) -> bool:
    if not (one.usable and other.usable):
        return True
    products = np.einsum("tp,tp->p", one.unit_scores, other.unit_scores)
    return not np.any(products / score_lengths(one) / score_lengths(other) < _ALIKE)


class GapScan:
    """The profile likelihood in the gaps between a parameter's breakpoints, the most promising first."""

    def __init__(
        self, objective: Objective, box: Box, ascent: Ascent, top: Climb, index: int, breakpoints: Floats
    ) -> None:
        self.objective, self.index, self.jumps = objective, index, box.jumps[index]
        self.profile = Profile(objective, box, replace(ascent, iterations=_REFIT_STEPS), top, index)
        self.ends = np.unique(np.clip(breakpoints, box.low[index], box.high[index]))
        self.middles = (self.ends[:-1] + self.ends[1:]) / 2
        self.known: dict[int, tuple[Floats, float]] = {}

    def __call__(self, depth: float = 0.0) -> list[Floats]:
        """Starts on the highest hills. It visits every gap that may be within `depth` of the highest."""
        if not (count := len(self.middles)):
            return []
        first = np.unique(np.linspace(0, count - 1, _FIRST_GAPS).round().astype(int)).tolist()
        for gap in sorted(first, key=lambda gap: abs(self.middles[gap] - self.profile.top.theta[self.index])):
            self._visit(gap)
        cells = sorted((-self._bound(*cell), *cell) for cell in pairwise(first))
        while cells and len(self.known) < _MOST_GAPS and -cells[0][0] > self.highest - depth + _NO_GAIN:
            _, low, high = heapq.heappop(cells)
            self._visit(middle := (low + high) // 2)
            for cell in ((low, middle), (middle, high)):
                heapq.heappush(cells, (-self._bound(*cell), *cell))
        return _peaks([self.known[gap] for gap in sorted(self.known)])

    @property
    def highest(self) -> float:
        return max(height for _, height in self.known.values())

    def interval(self, depth: float) -> tuple[float, float]:
        """From the first to the last gap that is within `depth` of the highest."""
        self(depth)
        gaps = [gap for gap, (_, height) in self.known.items() if height >= self.highest - depth]
        return (self.ends[min(gaps)], self.ends[max(gaps) + 1]) if gaps else (np.nan, np.nan)

    def _visit(self, gap: int) -> None:
        found = self.profile(self.middles[gap], halvings=0)
        self.known[gap] = found.theta, _ordinary_height(found)

    def _bound(self, low: int, high: int) -> float:
        """On the profile between two gaps. Across a jump, at best every row that gains crosses first."""
        if high - low < 2:
            return -np.inf
        (theta, height), other = (
            (self.known[low], high) if self.known[low][1] > self.known[high][1] else (self.known[high], low)
        )
        if not self.jumps:
            return height + _KINK_GAIN * (high - low) * _FIRST_GAPS / len(self.middles)
        moved = with_entry(theta, self.index, self.middles[other])
        gains = self.objective(moved, False).log_density - self.objective(theta, False).log_density
        return height + _KINK_GAIN / 2 + gains[gains > 0].sum() if np.isfinite(height) else height


def away_from_pole(objective: Objective, box: Box, ascent: Ascent, pole: Climb) -> list[Floats]:
    """The interior maxima of the profile likelihood, in the parameter that has run into a density's pole."""
    index = int(np.argmax(pole.estimates.largest_scores * np.spacing(np.abs(pole.theta))))
    start = Climb([box.start], objective(box.start))
    if not start.estimates.usable:
        return []
    profile = Profile(objective, box, ascent, start, index)
    values = pole.theta[index] + (box.start[index] - pole.theta[index]) * _FROM_POLE
    values = values[(values > box.low[index]) & (values < box.high[index])]
    found = {x: profile(x, halvings=0) for x in sorted(values, key=lambda x: abs(x - box.start[index]))}
    ends = [(found[value].theta, _ordinary_height(found[value])) for value in values]
    return _peaks([*ends, (pole.theta, np.inf)], _HILLS + 1)[1:]


def _ordinary_height(found: Climb) -> float:
    is_ordinary = found.estimates.usable and not is_spike(found.theta, found.estimates)
    return found.estimates.loglik if is_ordinary else -np.inf
