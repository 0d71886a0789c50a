"""What every estimator of a likelihood returns, and how a fit calls it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Protocol

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, Ints
from glrsim.numerics.box import Box
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol

GROUPS = 16  # independent groups of samples, whose spread gives the simulation error
THINNING = 4  # a part of the data that is not this much smaller saves too little
_SAFE_SQUARES = (1e-200, 1e200)  # within these, a sum of squares has neither overflowed nor lost a term
_NARROW, _LONG = 16, 4096  # columns and rows
_RIDGE = 1e-12  # the least eigenvalue of the scores' correlations that rounding leaves meaningful


@dataclass(frozen=True)
class Rows:
    """The data: T observations, and the C context values known for each."""

    observed: Floats  # (T,)
    context: Floats  # (C, T)
    high: Floats | None = None  # makes each row the interval from `observed` up to this

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, which: slice | Ints) -> "Rows":
        return Rows(
            self.observed[which], self.context[:, which], None if self.high is None else self.high[which]
        )

    def among(self, ascending: Ints) -> "Rows":
        """Without a copy, if these are all of them."""
        return self if len(ascending) == len(self) else self[ascending]


@dataclass(frozen=True)
class RowEstimates:
    """Each row's log density and score at one parameter value.

    The two `noise` arrays hold each of G groups' first-order deviation from the pooled figure.
    """

    log_density: Floats  # (T,); -inf where the estimate is zero, NaN where it is negative or undefined
    scores: Floats  # (T, P); P is 0 if the gradient was not asked for
    density_noise: Floats  # (G, T)
    score_noise: Floats  # (G, T, P)
    signed_density: Floats | None = None  # from estimators whose estimate can be negative
    weights: Floats | None = None  # how many times each row occurred; the arrays above hold their totals

    @classmethod
    def exact(cls, log_density: Floats, scores: Floats) -> "RowEstimates":
        return cls(log_density, scores, _zeros((1, *log_density.shape)), _zeros((1, *scores.shape)))

    @classmethod
    def total(cls, loglik: float, score: Floats) -> "RowEstimates":
        """Exact rows, added up into one. See `totals_of`."""
        found, height = cls.exact(np.array([loglik]), score[None]), float(loglik)
        height = height if math.isfinite(height) else -np.inf
        # A small fit makes hundreds of these, and would spend as long on the properties as on its rows.
        vars(found).update(
            loglik=height, score=score, usable=height > -np.inf and bool(np.isfinite(score).all())
        )
        return found

    @classmethod
    def from_groups(
        cls, density: Floats, gradient: Floats, log_scale: Floats | float = 0.0
    ) -> "RowEstimates":
        """From each group's density (G, T) and its gradient (G, T, P), both divided by exp(log_scale)."""
        with np.errstate(all="ignore"):
            pooled = density.mean(0)
            scores = gradient.mean(0) / pooled[:, None]
            score_noise = (gradient - scores * density[:, :, None]) / pooled[:, None]
            signed = pooled * np.exp(log_scale) if (pooled < 0).any() else None
            return cls(np.log(pooled) + log_scale, scores, density / pooled - 1, score_noise, signed)

    @property
    def density(self) -> Floats:
        return np.exp(self.log_density) if self.signed_density is None else self.signed_density

    @property
    def bad_rows(self) -> Ints:
        return np.flatnonzero(~np.isfinite(self.log_density))

    @cached_property
    def loglik(self) -> float:
        """-inf if any row is bad, so that such a point loses every comparison."""
        total = float(np.einsum("t->", self.log_density))
        return total if math.isfinite(total) else -np.inf

    @cached_property
    def usable(self) -> bool:
        return self.loglik > -np.inf and bool(np.isfinite(self.score).all())

    @cached_property
    def score(self) -> Floats:
        return np.einsum("tp->p", self.scores)

    @property
    def is_noisy(self) -> bool:
        """Whether there are groups to show any noise."""
        return len(self.density_noise) > 1

    @cached_property
    def rows(self) -> float:
        """How many, with each as often as it occurred."""
        return len(self.log_density) if self.weights is None else float(self.weights.sum())

    @property
    def largest_scores(self) -> Floats:
        """(P,): of any one occurrence of a row."""
        return np.abs(self.scores if self.weights is None else self.scores / self.weights[:, None]).max(0)

    @property
    def information(self) -> Floats | None:
        """(P, P): minus the second derivatives, if the likelihood has a quick way to them."""
        return None

    @cached_property
    def score_deviations(self) -> Floats:
        """(G, P): the noise in `score`."""
        return (
            np.einsum("gtp->gp", self.score_noise) if self.is_noisy else np.zeros((1, self.scores.shape[1]))
        )

    @property
    def loglik_error(self) -> float:
        return float(np.sqrt(variance_of_mean(self.density_noise.sum(1)))) if self.is_noisy else 0.0

    @property
    def row_errors(self) -> Floats:
        """The relative standard error of each row's density."""
        return np.sqrt(variance_of_mean(self.density_noise)) / (1 if self.weights is None else self.weights)

    @cached_property
    def unit_scores(self) -> Floats:
        """The scores, scaled so that their outer product counts each occurrence of a row once."""
        return self.scores if self.weights is None else self.scores / np.sqrt(self.weights)[:, None]

    @cached_property
    def products(self) -> tuple[Floats, Floats]:
        """The lengths (P,) of the unit scores, and the cosines (P, P) between them. Safe from overflow."""
        scale, scores = 1.0, self.unit_scores
        with np.errstate(all="ignore"):
            squares = (products := _cross_products(scores)).diagonal()
            if not _SAFE_SQUARES[0] < squares.min() <= squares.max() < _SAFE_SQUARES[1]:
                scale = np.abs(scores).max(0)
                scores = scores / np.where(scale > 0, scale, 1)
                squares = (products := _cross_products(scores)).diagonal()
            lengths = np.sqrt(squares)
            return scale * lengths, products / lengths / lengths[:, None]

    def with_rows(self, which: Ints, other: "RowEstimates") -> "RowEstimates":
        """With these rows replaced by the other's."""
        log_density, scores = self.log_density.copy(), self.scores.copy()
        log_density[which], scores[which] = other.log_density, other.scores
        if not self.is_noisy:
            return RowEstimates.exact(log_density, scores)
        noise, score_noise = self.density_noise.copy(), self.score_noise.copy()
        noise[:, which], score_noise[:, which] = other.density_noise, other.score_noise
        return RowEstimates(log_density, scores, noise, score_noise)

    def weighted(self, weights: Floats | None) -> "RowEstimates":
        """As if each row occurred so many times."""
        if weights is None:
            return self
        if not self.is_noisy:
            found = RowEstimates.exact(self.log_density * weights, self.scores * weights[:, None])
            return replace(found, weights=weights)
        by_row = (self.log_density * weights, self.scores * weights[:, None], self.density_noise * weights)
        return RowEstimates(*by_row, self.score_noise * weights[:, None], weights=weights)

    def directions(self, among: Bools | bool = True) -> Floats:
        """(P, K): directions along which the outer product of the rows' scores is the identity.

        Parameters outside `among`, and those with no effect on any row, do not move.
        """
        scale = np.abs(self.unit_scores).max(0)
        moving = among & (scale > 0)
        scaled = self.unit_scores[:, moving] / scale[moving]
        lengths = np.linalg.norm(scaled, axis=0)
        values, vectors = np.linalg.eigh((scaled / lengths).T @ (scaled / lengths))
        directions = np.zeros((len(scale), moving.sum()))
        directions[moving] = (
            vectors / np.sqrt(np.maximum(values, _RIDGE)) / (scale[moving] * lengths)[:, None]
        )
        return directions


def _cross_products(scores: Floats) -> Floats:
    """BLAS is slow at a long, narrow matrix times itself, and quick at its product with a vector."""
    if (count := scores.shape[1]) > _NARROW or len(scores) < _LONG or not scores.flags.f_contiguous:
        return scores.T @ scores
    products = np.empty((count, count))
    for k in range(count):
        products[k, k:] = products[k:, k] = scores.T[k:] @ scores[:, k]
    return products


@lru_cache(maxsize=32)
def _zeros(shape: tuple[int, ...]) -> Floats:
    """Read-only, and without memory of their own."""
    return np.broadcast_to(0.0, shape)


def variance_of_mean(deviations: Floats) -> Floats:
    """From the groups' deviations along the first axis. One group stands for an exact figure."""
    groups = len(deviations)
    return np.square(deviations).sum(0) / max(groups * (groups - 1), 1)


class Objective(Protocol):
    """A likelihood with its samples held fixed: a deterministic function of the free parameters."""

    def __call__(self, theta: Floats, gradient: bool = True) -> RowEstimates: ...


def totals_of(objective: Objective) -> Objective:
    """For a caller that reads only `loglik`, `score` and their noise.

    An objective may offer `totals`, which saves time by adding up its rows without storing them.
    """
    return getattr(objective, "totals", objective)


def wrapped(objective: Objective, wrapper: Callable[..., RowEstimates]) -> Objective:
    """The wrapper takes the objective, or its `totals`, before their own arguments."""
    evaluate = partial(wrapper, objective)
    evaluate.totals = partial(wrapper, totals_of(objective))  # type: ignore[attr-defined]
    return evaluate


def logliks_at(objective: Objective, thetas: Floats) -> Floats:
    """At each row of `thetas`. An objective may offer `many`, with NaN for the points that it leaves."""
    found = objective.many(thetas) if hasattr(objective, "many") else np.full(len(thetas), np.nan)
    for k in np.flatnonzero(~(found < np.inf)):
        found[k] = totals_of(objective)(thetas[k], False).loglik
    return found


class Likelihood(Protocol):
    """The likelihood of one data set. A fit knows nothing else of a model."""

    rough: Bools  # the free parameters that have no valid score, and need differences
    cost: float  # of one sample for all rows, in evaluations of a simple formula
    is_exact: bool = False  # nothing is left to simulate
    is_smooth: bool = False  # the scores are the gradient of the estimate itself, and not only unbiased
    is_bumpy: bool = False  # however the numbers are shared, the estimate jumps by as much as its noise
    is_dear_afar: bool = False  # an absurd parameter value may take long to evaluate
    is_slow: bool = False  # though exact, as its roots are found numerically
    unit: str = "samples"  # what is counted, as the estimator's options call it

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        """On `samples` in all, split into independent groups."""

    def tuned(self, theta: Floats, samples: int, stream: Stream) -> "Likelihood":
        """With the settings that a pilot run finds best near `theta`, if it has any."""
        return self

    def refined(self) -> "Likelihood | None":
        """By the next finer rule, if this one holds a quadrature, whose error no noise shows."""
        return None

    def thinned(self, rows: int) -> "Likelihood | None":
        """Of a fixed part of the data with about so many rows, on which a pilot can try its starts cheaply.

        None if the data cannot be split, or have under THINNING times as many.
        """
        return None


def shift_of(value: sp.Symbol) -> sp.Symbol:
    return symbol(f"[shift of {value.name}]")


@dataclass(frozen=True)
class Parameters:
    """All of a model's parameters, and which of them are free."""

    symbols: tuple[sp.Symbol, ...]
    values: Floats
    free: Ints
    scanned: frozenset[sp.Symbol] = frozenset()  # the search tries these between the rows' breakpoints

    @property
    def climbed(self) -> list[sp.Symbol]:
        """The free ones in which the likelihood must not jump."""
        return [each for each in self.wrt if each not in self.scanned]

    @cached_property
    def wrt(self) -> tuple[sp.Symbol, ...]:
        return tuple(self.symbols[index] for index in self.free)

    def at(self, theta: Floats) -> Floats:
        """All the values, given the free ones. Both may have a column for each of many points."""
        values = self.values.copy() if np.ndim(theta) < 2 else self.values[:, None].repeat(theta.shape[1], 1)
        values[self.free] = theta
        return values

    def with_shifts(self, shifted: Sequence[sp.Symbol]) -> "Parameters":
        """With a further free one at 0 for each. Added to that value, its score is the value's slope."""
        count, more = len(self.values), len(shifted)
        return replace(
            self,
            symbols=(*self.symbols, *map(shift_of, shifted)),
            values=np.append(self.values, np.zeros(more)),
            free=np.append(self.free, np.arange(count, count + more)),
        )

    @property
    def by_name(self) -> dict[str, float]:
        return dict(zip(map(str, self.symbols), self.values.tolist(), strict=True))


@dataclass(frozen=True)
class Hints:
    """For one data set. Parameters are given by their places among the free ones."""

    # The values at which a row crosses a kink or a jump, in order, given the other parameters.
    breakpoints: Mapping[int, Callable[[Floats], Floats]] = field(default_factory=dict)
    periodic: frozenset[int] = frozenset()  # inside a sine or a cosine
    starts: Callable[[Box, Stream], Iterable[Floats]] = lambda box, stream: ()
    twin: Callable[[Floats], Floats | None] = lambda theta: None  # to be preferred, if it is as likely
