"""Mixtures of normal laws with heavier tails, which propose points for importance sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.numerics.points import shifted_nets, systematic
from glrsim.streams import Stream

# Of each component: a normal law, a t law with four degrees, and a product of such. The first t law bounds
# the weights where all the coordinates spread together, and the second where one does alone.
_KINDS, _HEAVY_SCALE = np.array([0.8, 0.1, 0.1]), 1.3
_EM_STEPS, _MOST_COMPONENTS = 8, 32
_POINTS_PER_DIMENSION = 3  # that a component needs


@dataclass(frozen=True)
class Mixture:
    shares: Floats  # (K,)
    centres: Floats  # (K, D)
    roots: Floats  # (K, D, D): lower triangular, of the covariances

    @classmethod
    def single(cls, centre: Floats, root: Floats) -> "Mixture":
        return cls(np.ones(1), centre[None], root[None])

    def beside(self, other: "Mixture", share: float) -> "Mixture":
        """The other gets this share."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture(shares, np.vstack([self.centres, other.centres]), np.vstack([self.roots, other.roots]))

    def draws(self, count: int, stream: Stream, groups: int = 1) -> Floats:
        """So many in each of some independent groups, which are spread evenly."""
        uniforms, edges = (
            shifted_nets(self.centres.shape[1] + 3, count, groups, stream),
            np.outer(self.shares, _KINDS).cumsum(),
        )
        component, kind = np.divmod(np.searchsorted(edges[:-1] / edges[-1], uniforms[:, 0]), len(_KINDS))
        scores = special.ndtri(uniforms[:, 1:-2])
        scores[kind == 1] *= _HEAVY_SCALE * np.sqrt(-2 / np.log(uniforms[kind == 1, -2:].prod(1)))[:, None]
        scores[kind == 2] = _HEAVY_SCALE * _student_quantile(uniforms[kind == 2, 1:-2])
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            scores[component == k] = centre + scores[component == k] @ root.T
        return scores

    @cached_property
    def _inverses(self) -> tuple[Any, Any]:
        return np.linalg.inv(self.roots), np.log(self.shares) - np.linalg.slogdet(self.roots)[1]

    def _squares(self, points: Floats) -> Floats:
        """(K, D, count): of the standard scores in each component."""
        return np.square(self._inverses[0] @ (points.T - self.centres[..., None]))

    def normal_parts(self, points: Floats) -> Floats:
        """(K, count): the log of each component's share of the density, were its tails normal."""
        return (
            self._inverses[1][:, None]
            - (self._squares(points).sum(1) + points.shape[1] * np.log(2 * np.pi)) / 2
        )

    def log_density(self, points: Floats) -> Floats:
        size, width, total = points.shape[1], 4 * _HEAVY_SCALE**2, (squares := self._squares(points)).sum(1)

        def student(squares: Floats, size: int) -> Floats:
            return (
                special.gammaln(2 + size / 2)
                - size / 2 * np.log(np.pi * width)
                - (2 + size / 2) * np.log1p(squares / width)
            )

        kinds = [-(total + size * np.log(2 * np.pi)) / 2, student(total, size), student(squares, 1).sum(1)]
        parts = (np.array(kinds) + (np.log(_KINDS)[:, None] + self._inverses[1])[..., None]).reshape(
            -1, len(points)
        )
        return (top := parts.max(0)) + np.log(np.exp(parts - top).sum(0))


def _student_quantile(shares: Floats) -> Floats:
    """With four degrees, in closed form (Shaw 2006)."""
    roots = 2 * np.sqrt(shares * (1 - shares))
    return 2 * np.sign(shares - 0.5) * np.sqrt(np.maximum(np.cos(np.arccos(roots) / 3) / roots - 1, 0))


def fitted_mixture(
    points: Floats, weights: Floats, stream: Stream, earlier: Mixture | None = None
) -> Mixture:
    """By EM, with the components of least BIC: one, those of the `earlier` mixture, or a few more."""
    points, weights = points[weights > 0], weights[weights > 0]
    weights = weights * weights.sum() / (weights @ weights)  # whose sum is the effective size
    total, size = weights.sum(), points.shape[1]

    def criterion(mixture: Mixture) -> float:
        heights = np.logaddexp.reduce(mixture.normal_parts(points))
        return len(mixture.shares) * (size + 1) * (size + 2) / 4 * np.log(total) - weights @ heights

    best = one = _from_memberships(points, weights[None])
    most = min(_MOST_COMPONENTS, total / (_POINTS_PER_DIMENSION * (size + 1) + size**2))
    if earlier and len(earlier.shares) > 1:
        best = min(best, _refined(earlier, points, weights), key=criterion)
    while (count := max(2 * len(best.shares), 3)) <= most:
        split = _refined(_scattered(one, points, weights, count, stream.generator()), points, weights)
        if not (criterion(split) < criterion(best) and len(split.shares) > len(best.shares)):
            break
        best = split
    return best


def _scattered(
    one: Mixture, points: Floats, weights: Floats, count: int, generator: np.random.Generator
) -> Mixture:
    """About centres that are chosen far from each other (Arthur and Vassilvitskii 2007)."""
    scores, distances = points / np.linalg.norm(one.roots[0], axis=1), list[Floats]()
    for _ in range(count):
        chances = weights * (np.min(distances, 0) + 1e-300) if distances else weights
        distances.append(np.square(scores - scores[systematic(chances, 1, generator.random())]).sum(1))
    return _from_memberships(points, weights * (np.argmin(distances, 0) == np.arange(count)[:, None]))


def _refined(mixture: Mixture, points: Floats, weights: Floats) -> Mixture:
    for _ in range(_EM_STEPS):
        parts = np.exp((logs := mixture.normal_parts(points)) - logs.max(0))
        mixture = _from_memberships(points, parts * (weights / parts.sum(0)))
    return mixture


def _from_memberships(points: Floats, memberships: Floats) -> Mixture:
    """From (K, count) weights. A component with few points borrows the others' shape, or is dropped."""
    size, counts = points.shape[1], memberships.sum(1)
    kept = counts >= min(size + 2, counts.max())
    memberships, counts = memberships[kept], counts[kept]
    centres = memberships @ points / counts[:, None]
    offsets = points - centres[:, None]
    scatter = (offsets * memberships[..., None]).swapaxes(1, 2) @ offsets
    pooled = scatter.sum(0) / counts.sum()
    ridge = np.diag(1e-9 * pooled.diagonal() + np.square(1e-13 * centres).max(0) + 1e-200)
    shape = pooled if counts.sum() > 4 * size else np.diag(pooled.diagonal())
    covariances = (scatter + size * shape) / (counts + size - 1)[:, None, None] + ridge
    return Mixture(counts / counts.sum(), centres, np.linalg.cholesky(covariances))
