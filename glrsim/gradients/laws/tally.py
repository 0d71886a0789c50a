"""The values that a measure takes, with their weights and how the parameters move them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glrsim.arrays import Bools, Floats

SAME = 1e-12  # of a value's size: 0.1 + 0.2 and 0.3 are one value, and so are longer sums


def just_above(values: Floats) -> Floats:
    return values + SAME * np.abs(values)


def just_below(values: Floats) -> Floats:
    return np.nextafter(values - SAME * np.abs(values), -np.inf)


@dataclass(frozen=True)
class Outcomes:
    """For any function g, E g = Σ weight g(level) and d/dθ E g = Σ shift g(level) + Σ flow g′(level).

    Both hold up to a common factor. A path with the measure X, the slope X′ and the score H has the weight 1,
    the shift H and the flow X′. Probability that jumps from one value to another is two levels of weight 0.
    """

    levels: Floats  # (n,)
    rows: Floats  # (1 + 2P, n): the weights, each parameter's shifts, and each parameter's flows

    @classmethod
    def of_paths(cls, values: Floats, scores: Floats, slopes: Floats) -> "Outcomes":
        """From (n,), (P, n) and (P, n)."""
        return cls(values, np.vstack([np.ones(len(values)), scores, slopes]))

    @classmethod
    def of_states(cls, values: Floats, law: Floats) -> "Outcomes":
        """From each state's value and probability, both (1 + P, states) with their slopes."""
        return cls(values[0], np.vstack([law, law[0] * values[1:]]))

    @classmethod
    def joined(cls, parts: Iterable["Outcomes"]) -> "Outcomes":
        listed = list(parts)
        return cls(np.concatenate([x.levels for x in listed]), np.hstack([x.rows for x in listed]))

    def only(self, chosen: Bools) -> "Outcomes":
        return Outcomes(self.levels[chosen], self.rows[:, chosen])


class Tally:
    """Outcomes in rising order, with their sums up to and beyond any points."""

    def __init__(self, outcomes: Outcomes) -> None:
        order = np.argsort(outcomes.levels)
        self.outcomes = Outcomes(outcomes.levels[order], outcomes.rows.take(order, axis=1))

    @cached_property
    def _running(self) -> Floats:
        rows = self.outcomes.rows
        running = np.zeros((len(rows), rows.shape[1] + 1))
        np.cumsum(rows, axis=1, out=running[:, 1:])
        return running

    @property
    def total(self) -> Floats:
        return self._running[:, -1]

    def up_to(self, points: Floats) -> Floats:
        """(rows, *points.shape)."""
        return self._running[:, np.searchsorted(self.outcomes.levels, points, side="right")]

    def beyond(self, points: Floats) -> Floats:
        """(2, rows, *points.shape): the sums over higher levels, plain and times the excess over the point.

        They run from the top, so a tail keeps its digits.
        """
        places = np.searchsorted(self.outcomes.levels, points, side="right")
        first, origin = places.min(), points.min()
        rows, excess = self.outcomes.rows[:, first:], self.outcomes.levels[first:] - origin
        padded = np.pad(np.array([rows, rows * excess]), ((0, 0), (0, 0), (0, 1)))
        plain, weighted = padded[..., ::-1].cumsum(-1)[..., ::-1][..., places - first]
        return np.array([plain, weighted - (points - origin) * plain])
