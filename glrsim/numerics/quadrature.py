"""Gauss's rules, and adaptive quadrature of many integrals at once, in logarithms, with each error."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from glrsim.arrays import Bools, Floats, Ints
from glrsim.numerics.log_sums import LOG_ZERO

NODES = 16
_CHUNK = 1 << 10  # panels at a time, so that every temporary stays in cache
_GLANCES = 1 << 12  # the same, for a first look at three points of each
_MARGIN = 8  # in the logarithm, by which a panel may be higher between those points
_ROUNDS = 40
_SCORE_SLACK = 10  # times the tolerance; a score's integrand is rougher than the density's
_KINK_FALL = 0.8  # from one pair of coefficients to the next
_BEST_GAIN = 1e-3  # as a small kink may hide under a smooth bulk
_CROWDING = 4  # the power by which nodes crowd towards a sharp end; it makes a pole like 1/√x a polynomial
_NARROWEST = (1e-11, 1e-7)  # a plain panel, and one whose nodes would round onto its sharp end
_PANELS_TO_BLAME = 4  # a panel is split if this many like it would exceed the tolerance
_LEAST_LOG = -200  # of a term beside its panel's largest; exp is many times slower where it underflows

_X, _W = legendre.leggauss(NODES)
_T = (_X[:, None] + 1) / 2
_PLACES = np.hstack([_T, _T**_CROWDING])  # in a plain and in a crowded panel
_LOG_SPEEDS = np.hstack([0 * _T, np.log(_CROWDING * _T ** (_CROWDING - 1))])
# The mean, and then the six highest coefficients in orthonormal Legendre polynomials.
_DEGREES = np.array([0, *range(NODES - 1, NODES - 7, -1)])
_RULES = (legendre.legvander(_X, NODES - 1)[:, _DEGREES] * np.sqrt(2 * _DEGREES + 1) * _W[:, None] / 2).T

# From each panel's integral (panels,) and points (NODES, panels), the log of the integrand and its scores.
PanelIntegrand = Callable[[Ints, Floats], list[Any]]


@cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """The nodes and the weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def gauss_hermite(size: int, order: int) -> tuple[Floats, Floats]:
    """Nodes and log weights for `size` standard normals. Order 1 has two on each axis, exact for cubics."""
    if order == 1:
        return math.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)]), np.full(
            2 * size, -math.log(2 * size)
        )
    points, weights = special.roots_hermitenorm(order)
    grid = np.indices((order,) * size).reshape(size, -1)
    return points[grid], np.log(weights / weights.sum())[grid].sum(0)


class Panels(NamedTuple):
    owner: Ints  # the integral that it is part of
    start: Floats
    stop: Floats  # may be below `start`
    sharp_start: Bools  # the integrand may be singular there
    sharp_stop: Bools
    is_crowded: Bools  # towards the start

    @classmethod
    def between(cls, sharp: Floats, gentle: Floats, grid: Floats) -> "Panels":
        """Across the grid, cut also at (count, integrals) further points, which may be NaN."""
        size = sharp.shape[1]
        cuts = np.vstack([sharp, gentle, np.broadcast_to(grid[:, None], (len(grid), size))]).T
        cuts = np.sort(np.clip(cuts, grid[0], grid[-1]))
        owner, k = np.nonzero(np.diff(cuts) > 0)
        ends = cuts[owner, k], cuts[owner, k + 1]
        are_sharp = [(np.abs(sharp[:, owner] - end) < _NARROWEST[0]).any(0) for end in ends]
        return cls(owner, *ends, are_sharp[0], are_sharp[1], np.zeros(len(owner), bool))

    def take(self, which: Any) -> "Panels":
        return Panels(*(each[which] for each in self))

    def joined(self, other: "Panels") -> "Panels":
        return Panels._make(map(np.concatenate, zip(self, other, strict=True)))

    def halves(self) -> "Panels":
        """Each starts at its outer end."""
        middle = self.start + (self.stop - self.start) * np.where(self.is_crowded, 0.5**_CROWDING, 0.5)
        no = np.zeros(len(middle), bool)
        first = Panels(self.owner, self.start, middle, self.sharp_start, no, self.sharp_start)
        return first.joined(Panels(self.owner, self.stop, middle, self.sharp_stop, no, self.sharp_stop))


class Integrals(NamedTuple):
    """Each figure is to be multiplied by exp(log_scale). Errors have an arbitrary sign."""

    log_scale: Floats  # (N,)
    sums: Floats  # (1 + P, N): of the integrand, and of its products with the scores
    errors: Floats  # (1 + P, N)


def integrate(
    integrand: PanelIntegrand, panels: Panels, count: int, scores: int, tolerance: float, most_nodes: int
) -> Integrals:
    """`count` integrals, each until its relative error is within `tolerance`, or it has `most_nodes`.

    The error of each of the first `scores` is held to a share of that score's usual size.
    """
    panels = _worth_measuring(integrand, panels, count, tolerance)
    table = _measured(integrand, panels)
    for left in reversed(range(_ROUNDS)):
        log_scale = np.full(count, LOG_ZERO)
        np.maximum.at(log_scale, panels.owner, table[0])
        weight = np.exp(table[0] - log_scale[panels.owner])
        total = np.bincount(panels.owner, weight * table[1], count)
        if left == _ROUNDS - 1:
            means = (
                np.bincount(panels.owner, weight * each, count) / total for each in table[2 : 2 + scores]
            )
            sizes = np.array([1, *(_SCORE_SLACK * _usual_size(each) for each in means)])[:, None]
        allowed = tolerance / _PANELS_TO_BLAME * total
        allowed[NODES * np.bincount(panels.owner, minlength=count) >= most_nodes] = np.inf
        error = (np.abs(table[(len(table) + 1) // 2 :][: 1 + scores]) / sizes).max(0)
        is_rough = weight * error > allowed[panels.owner]
        is_rough &= np.abs(panels.stop - panels.start) > np.take(_NARROWEST, panels.is_crowded)
        if not (left and is_rough.any()):
            break
        halves = panels.take(is_rough).halves()
        panels = panels.take(~is_rough).joined(halves)
        table = np.hstack([table[:, ~is_rough], _measured(integrand, halves)])
    sums, errors = np.split(table[1:] * weight, 2)
    signed, bounds = (
        np.array([np.bincount(panels.owner, x, count) for x in each]) for each in (errors, np.abs(errors))
    )
    return Integrals(
        log_scale, np.array([np.bincount(panels.owner, x, count) for x in sums]), np.copysign(bounds, signed)
    )


def _usual_size(scores: Floats) -> float:
    """Infinite, so that it asks for nothing, where they are all zero or undefined."""
    sizes = np.abs(scores[np.isfinite(scores) & (scores != 0)])
    return float(np.median(sizes)) if len(sizes) else np.inf


def _worth_measuring(integrand: PanelIntegrand, panels: Panels, count: int, tolerance: float) -> Panels:
    """Without those that are negligible at both ends and in the middle, such as far tails."""
    width = panels.stop - panels.start
    points, tops = panels.start + width * _T[[0, NODES // 2, -1]], np.empty(len(width))
    for first in range(0, len(width), _GLANCES):
        part = slice(first, first + _GLANCES)
        tops[part] = np.broadcast_to(
            integrand(panels.owner[part], points[:, part])[0], points[:, part].shape
        ).max(0)
    tops += np.log(width)
    best = np.full(count, LOG_ZERO / 2)
    np.fmax.at(best, panels.owner, np.where(tops < np.inf, tops, LOG_ZERO))
    is_kept = ~(tops < best[panels.owner] + np.log(tolerance) - _MARGIN)
    is_kept[0] = True  # so that there is something to measure
    return panels.take(is_kept)


def _measured(integrand: PanelIntegrand, panels: Panels) -> Floats:
    """(1 + 2 (1 + P), panels): the log of a scale, the integrals on that scale, and their errors."""
    firsts = range(0, len(panels.owner), _CHUNK)
    return np.hstack([_chunk(integrand, panels.take(slice(first, first + _CHUNK))) for first in firsts])


def _chunk(integrand: PanelIntegrand, panels: Panels) -> Floats:
    width, has_crowds = panels.stop - panels.start, panels.is_crowded.any()
    kind = panels.is_crowded.astype(int) if has_crowds else [0]
    points = panels.start + width * _PLACES[:, kind]
    log_terms, *scores = integrand(panels.owner, points)
    log_terms = np.broadcast_to(log_terms, points.shape) + _LOG_SPEEDS[:, kind]
    if not (top := log_terms.max(0)).max() < np.inf:
        # A node that rounds onto a sharp end stands for next to nothing. Elsewhere NaN must show.
        on_end = (np.abs(points - panels.start) < _NARROWEST[0]) | (
            np.abs(points - panels.stop) < _NARROWEST[0]
        )
        log_terms[on_end & ~(log_terms < np.inf)] = LOG_ZERO
        top = log_terms.max(0)
    top = np.maximum(top, LOG_ZERO / 2)
    log_terms -= top
    counted = ~(log_terms < _LEAST_LOG)
    terms = np.exp(np.maximum(log_terms, _LEAST_LOG, out=log_terms), out=log_terms)
    terms *= counted
    products = (terms * score for score in scores)
    rules = np.array([_RULES @ terms, *(_RULES @ np.where(counted, each, 0) for each in products)])
    return np.vstack([top + np.log(np.abs(width)), rules[:, 0], _errors(rules[:, 1:])])


def _errors(highest: Floats) -> Floats:
    """From (figures, 6, panels) coefficients, by how fast their pairs fall (Berntsen and Espelid 1991).

    The rule is exact for eight more pairs. Part of that gain is claimed, and none for a fall like a kink's.
    """
    squares = np.square(highest)
    last, middle, first = np.sqrt(squares[:, ::2] + squares[:, 1::2]).swapaxes(0, 1) + 1e-300
    fall = np.minimum(np.maximum(last / middle, middle / first), 1)
    share = np.minimum(fall / _KINK_FALL, 1)
    gain = np.maximum(np.square(share * share * share), _BEST_GAIN)
    return np.copysign(np.maximum(last, middle * fall) * gain, highest[:, 1])
