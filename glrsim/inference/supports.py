"""Maxima at which the edge of a support meets the data, as the least value does for Pareto losses."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.ascent import Climb, crawl
from glrsim.inference.edges import Edge
from glrsim.inference.geometry import score_lengths
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of
from glrsim.numerics.box import Box

_BESIDE = 1e-3  # standard errors, were the likelihood regular
_NUDGE = 1e-6  # of a parameter that moves no row's density
_DOUBLINGS = 60
_SLIDES, _SLIDE_GAIN = 4, 1e-5


def support_edges(objective: Objective, box: Box, at: Climb) -> list[Edge]:
    """The parameters that cannot move without losing a row. Those that lose the same rows are companions."""
    theta, lost = at.theta, dict[int, set[int]]()
    for index in np.flatnonzero(~box.on_bound(theta)).tolist():
        for way in (1, -1):
            if len(rows := objective(box.advance(theta, way * _step(at, index)), False).bad_rows):
                lost[index] = lost.get(index, set()) | set(rows.tolist())
    if len(set().union(*lost.values())) == len(at.estimates.log_density):  # a limit of the model, then
        return []

    def companions(index: int) -> np.ndarray:
        return np.array([k != index and bool(lost.get(k, set()) & lost[index]) for k in range(len(theta))])

    return [Edge(index, theta[index], theta, companions(index), is_support=True) for index in lost]


def slide(objective: Objective, box: Box, start: Climb, edges: list[Edge]) -> Climb:
    """Along an edge that several parameters share, as a frontier's intercept and slope do.

    A search stalls against the cliff. So one parameter is kept on the edge, and the others see no cliff.
    """
    theta, totals = start.theta, totals_of(objective)
    outwards = {
        edge.index: np.sign(start.estimates.score[edge.index]) * _step(start, edge.index) for edge in edges
    }

    def is_possible(point: Floats) -> bool:
        return bool(np.isfinite(totals(point, False).loglik))

    def on_edge(point: Floats, outward: Floats) -> Floats:
        """By bisection, as there is nothing but possible and impossible to go by."""
        way = 1 if is_possible(point) else -1
        trail = (box.project(point + way * 2.0**k * outward) for k in range(_DOUBLINGS))
        if (beyond := next((each for each in trail if is_possible(each) != (way > 0)), None)) is None:
            return point
        inside, outside = (point, beyond)[::way]
        while np.abs(outside - inside).max() > _NUDGE * _BESIDE * np.abs(outward).max():
            if np.array_equal(middle := (inside + outside) / 2, inside) or np.array_equal(middle, outside):
                break
            inside, outside = (middle, outside) if is_possible(middle) else (inside, middle)
        return inside

    inwards = (k for k, way in outwards.items() if way.any() and is_possible(theta - way / _BESIDE))
    if (leader := next(inwards, None)) is None:
        return start

    def kept_on_edge(theta: Floats, gradient: bool = True) -> RowEstimates:
        return objective(on_edge(theta, outwards[leader]), gradient)

    found = start
    for _ in range(_SLIDES):
        height, found = found.estimates.loglik, crawl(kept_on_edge, box.holding(leader, theta[leader]), found)
        if found.estimates.loglik < height + _SLIDE_GAIN:
            break
    return Climb([*start.path, on_edge(found.theta, outwards[leader])], found.estimates, found.settled)


def _step(at: Climb, index: int) -> Floats:
    length, theta = score_lengths(at.estimates)[index], at.theta
    size = _BESIDE / length if length else _NUDGE * (abs(theta[index]) or 1)
    return np.where(np.arange(len(theta)) == index, size, 0.0)
