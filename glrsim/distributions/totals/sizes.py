"""Sizes whose sums have no closed form: their tails, and quadrature over them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.family import Family
from glrsim.distributions.totals.terms import VALUE, log_density_and_slopes, support_of, symbolic
from glrsim.numerics.quadrature import gauss_legendre

NODES, WEIGHTS = gauss_legendre(8)
_SCORES = np.arange(-8, 8.1, 0.5)  # of the quantiles that cut the range of the sizes
_GRADING = 2.5  # between neighbouring cuts at an edge, at which the rule has ten digits for any power
_SLIVER = 1e-9  # of a step: so near an edge, all mass may sit at one point
_SLIVER_SCORE = -5.0  # nor may that mass be large, or the density is no pure power there
_LARGEST = 1e100  # of the sizes' spread and its inverse, so that their squares stay finite
_EXACT_UNIFORMS = 7  # the density of more has six derivatives, which is smooth enough for a lattice


@cache
def _maps(family: Family) -> list[Callable[..., list[Any]]]:
    law = symbolic(family)
    assert family.inverse
    exprs = (law.shape, [law.transform(VALUE)], [family.inverse(VALUE, *law.arguments)])
    return [vectorised(each, law.arguments, [VALUE]) for each in exprs]


class SizeLaw:
    """A continuous law with numbers for its arguments."""

    def __init__(self, family: Family, values: Sequence[float]) -> None:
        self.family, self.values = family, values
        shape_of, self._transform, self._inverse = _maps(family)
        self.shape = shape_of(values, [0.0])
        self.low, self.high = support_of(family, values)
        self.quantiles = self.at_score(_SCORES)
        lower, self.median, upper = self.at_score(special.ndtri(np.array([0.25, 0.5, 0.75])))
        self.spread = upper - lower
        self.is_resolved = max(_SLIVER * abs(self.median), 1 / _LARGEST) < self.spread < _LARGEST
        self.is_uniform = family.name == "uniform"
        self.most_exact = _EXACT_UNIFORMS if self.is_uniform else 1  # the longest sum in closed form

    def at_score(self, score: Floats) -> Floats:
        return self._transform(self.values, [self.family.standard.at_score(score, *self.shape)])[0]

    def log_density(self, x: Floats, n: int = 1) -> Floats:
        """Of a sum of n sizes, and then its derivatives in x and in each argument."""
        if n == 1:
            found = np.array(
                np.broadcast_arrays(x, *log_density_and_slopes(self.family)(self.values, [x]))[1:]
            )
        else:
            width = self.high - self.low
            u = (x - n * self.low) / width
            near = np.minimum(u, n - u)
            height = _irwin_hall(near, n, n - 1)
            slope = np.sign(n - 2 * u) * _irwin_hall(near, n, n - 2) / height / width
            found = np.array(
                [np.log(height / width), slope, 1 / width + (u - n) * slope, -1 / width - u * slope]
            )
        found[0, (x <= n * self.low) | (x >= n * self.high)] = -np.inf
        return found

    def tails(self, x: Any, n: int = 1) -> Floats:
        """P(X ≤ x) and P(X > x), for a sum of n sizes."""
        if n == 1:
            standard = self.family.standard
            assert standard.cdf and standard.survival
            (s,) = self._inverse(self.values, [np.clip(x, self.low, self.high)])
            return np.array([standard.cdf(s, *self.shape), standard.survival(s, *self.shape)])
        u = (x - n * self.low) / (self.high - self.low)
        small = _irwin_hall(np.minimum(u, n - u), n, n)
        return np.where(2 * u < n, [small, 1 - small], [1 - small, small])

    def quadrature(self, low: float, high: float, step: float) -> tuple[Floats, Floats, Floats]:
        """Points from `low` to `high`, their log weights, and factors for the density and its derivatives.

        No rule spans a multiple of `step`, and the rules shrink towards an edge, where the density may be
        infinite.
        """
        sliver = _SLIVER * min(step, self.spread)
        if self.low == 0:
            sliver = min(sliver, max(self.quantiles[_SCORES == _SLIVER_SCORE][0], _LARGEST**-2))
        grades = _GRADING ** np.arange(np.ceil(np.log(max(high - low, step) / sliver) / np.log(_GRADING)))
        cuts = [np.arange(np.ceil(low / step), high / step) * step, self.quantiles]
        edges = [] if self.is_uniform else [(e, side) for e, side in ((low, 0), (high, 1)) if e in self.edges]
        ends = [low, high]
        for edge, side in edges:
            inward = (1 - 2 * side) * max(sliver, _SLIVER * abs(edge)) * grades
            cuts.append(edge + inward)
            ends[side] = edge + inward[0]
        if not np.isfinite(self.low):
            cuts += [self.median + sign * self.spread * grades for sign in (-1, 1)]
        cut = np.unique(np.clip(np.concatenate([*cuts, ends]), ends[0], ends[1]))
        points = (cut[:-1, None] + np.diff(cut)[:, None] * NODES).ravel()
        logs, _, *slopes = self.log_density(points)
        parts = [
            (points, logs + np.log(np.diff(cut)[:, None] * WEIGHTS).ravel(), [np.ones_like(logs), *slopes])
        ]
        parts += [self._sliver(edge, ends[side], side) for edge, side in edges]
        if self.is_uniform:  # an edge that moves takes or adds mass
            inside = np.array([low == self.low, high == self.high])
            logs = np.where(inside, -np.log(self.high - self.low), -np.inf)
            parts.append((np.array([low, high]), logs, [[0, 0], [-1, 0], [0, 1]]))
        points, logs, factors = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        kept = np.isfinite(logs) & np.isfinite(factors).all(0)
        return points[kept], logs[kept], factors[:, kept]

    @property
    def edges(self) -> tuple[float, float]:
        return self.low, self.high

    def _sliver(self, edge: float, end: float, side: int) -> tuple[Floats, Floats, Any]:
        """The density is a power there, and the point stands at the mean log distance from the edge."""
        mass = self.tails(np.array([end]))[side]
        power = abs(end - edge) * np.exp(self.log_density(np.array([end]))[0]) / mass
        distance = np.maximum(abs(end - edge) * np.exp(-1 / power), max(np.spacing(edge), 1e-300))
        point = edge + np.sign(end - edge) * distance
        return point, np.log(mass), [[1.0], *self.log_density(point)[2:]]


def _irwin_hall(u: Floats, n: int, power: int) -> Floats:
    """Σ (−1)^k C(n, k) (u − k)₊^power / power!: at power n, the cdf of n standard uniforms (Hall 1927)."""
    k = np.arange(n + 1)
    gaps = np.subtract.outer(u, k)
    return (
        np.where(gaps > 0, gaps**power, 0.0) @ ((-1.0) ** k * special.comb(n, k)) / special.factorial(power)
    )
