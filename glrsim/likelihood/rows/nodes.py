"""Quadrature nodes for the true value of a row that is only known to lie in an interval."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from glrsim.arrays import Floats

_OPEN_NODES = 2  # times the usual number, on each side of an interval without an end


class NodeRule(NamedTuple):
    """What the nodes of one output need to know of its law and its data."""

    atoms: Sequence[float]
    is_whole: bool  # it takes whole numbers only
    scale: float  # of a step from row to row
    span: tuple[float, float]  # of the data

    def nodes(self, low: float, high: float, centre: float, count: int) -> Floats:
        """(2, nodes): the values, and the logarithms of their weights. An atom's weight is 1."""
        if low == high:
            return np.array([[low], [0.0]])
        if self.is_whole:
            reach = count * max(self.scale / 2, 1)  # beyond the data
            values = np.arange(
                np.ceil(max(low, self.span[0] - reach)), np.floor(min(high, self.span[1] + reach)) + 1
            )
            return np.array([values, np.zeros_like(values)])
        atoms = [each for each in self.atoms if low <= each <= high]
        is_open = not np.isfinite(high - low)
        # A density often starts or jumps at 0 and at an atom, where a rule across it would lose its order.
        inner = [x for x in (0.0, *atoms, *[centre] * is_open) if low < x < high]
        ends = np.unique([low, *inner, high])
        if is_open:  # in t = d / (scale + |d|), where d is the distance from the centre
            finite = np.clip(ends - centre, -1e300, 1e300)
            ends = finite / (self.scale + np.abs(finite))
        t, weights = _gauss(count * (_OPEN_NODES if is_open else 1))
        halves = np.diff(ends)[:, None] / 2
        t, weights = (ends[:-1, None] + halves * (1 + t)).ravel(), (halves * weights).ravel()
        t, weights = t[weights > 0], weights[weights > 0]
        if is_open:
            t, weights = t[np.abs(t) < 1], weights[np.abs(t) < 1]
            t, weights = (
                centre + self.scale * t / (1 - np.abs(t)),
                weights * self.scale / (1 - np.abs(t)) ** 2,
            )
        return np.array([[*t, *atoms], [*np.log(weights), *[0.0] * len(atoms)]])


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)
