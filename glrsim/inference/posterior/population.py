"""Weighted draws of the parameters, in independent groups whose spread shows their error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from glrsim.arrays import Floats, Ints
from glrsim.inference.tempering import effective_size
from glrsim.numerics.points import systematic
from glrsim.streams import Stream

MOST_TEMPERED = 30  # unknowns; with more, tempering from the prior would take hundreds of steps
_FEWEST_EFFECTIVE = 100  # draws, with fewer of which their spread shows no error
_LIGHT = 0.05  # of a typical draw's weight
_WINSORISED = 0.001  # of either tail, which would else decide when a law without a mean is precise enough


@dataclass(frozen=True)
class Population:
    parameters: Floats  # (count, P)
    log_weights: Floats
    groups: Ints
    is_markov: bool = False  # the draws come from chains, and are equally weighted

    @classmethod
    def pooled(cls, parts: Sequence["Population"]) -> "Population":
        """Each counts alike."""
        firsts = np.cumsum([0, *(each.groups.max() + 1 for each in parts)])
        return cls(
            np.vstack([each.parameters for each in parts]),
            np.concatenate([special.log_softmax(each.log_weights) for each in parts]),
            np.concatenate([each.groups + first for each, first in zip(parts, firsts, strict=False)]),
            any(each.is_markov for each in parts),
        )

    @cached_property
    def weights(self) -> Floats:
        return special.softmax(self.log_weights)

    def possible(self) -> "Population":
        kept = self.weights > 0
        return Population(self.parameters[kept], self.log_weights[kept], self.groups[kept], self.is_markov)

    def thinned(self, stream: Stream) -> "Population":
        """Without most of its lightest draws, whose few survivors weigh more (Liu, Chen and Wong 1998)."""
        least = _LIGHT * (self.weights @ self.weights)
        weights = np.where(
            self.weights > least * stream.generator().random(len(self.groups)),
            np.maximum(self.weights, least),
            0,
        )
        return Population(
            self.parameters[weights > 0], np.log(weights[weights > 0]), self.groups[weights > 0]
        )

    def moments(self, values: Floats) -> Floats:
        """(3, K), of the columns of (count, K): the means, the spreads and the means' simulation errors.

        An even net of points has at most the error of independent ones, which is known more surely.
        """
        terms = self.weights[:, None] * (offsets := values - (means := self.weights @ values))
        sums, count = (self.groups == np.unique(self.groups)[:, None]) @ terms, len(np.unique(self.groups))
        variances = np.square(sums).sum(0) * count / (count - 1) if count > 1 else np.full(len(means), np.inf)
        variances = variances if self.is_markov else np.minimum(variances, np.square(terms).sum(0))
        return np.array([means, np.sqrt(np.einsum("nk,nk->k", terms, offsets)), np.sqrt(variances)])

    def quantiles(self, values: Floats, levels: Sequence[float]) -> Floats:
        """(levels, K)."""
        order = np.argsort(values.T)
        ranks = np.array([np.searchsorted(each, levels) for each in self.weights[order].cumsum(1)]).clip(
            0, len(values) - 1
        )
        return np.take_along_axis(values.T, np.take_along_axis(order, ranks, 1), 1).T

    def relative_error(self) -> float:
        """The greatest of a mean, as a share of its parameter's spread."""
        if effective_size(self.log_weights) < _FEWEST_EFFECTIVE:
            return np.inf
        own = self.possible()
        ends = own.quantiles(own.parameters, [_WINSORISED, 1 - _WINSORISED])
        _, spreads, errors = own.moments(own.parameters.clip(*ends))
        return float(np.max(errors / np.where(spreads > 0, spreads, np.inf)))

    def draws(self, count: int, generator: np.random.Generator) -> Floats:
        """Equally weighted. Those of chains keep their order."""
        if self.is_markov:
            return self.parameters[np.linspace(0, len(self.groups) - 1, count).astype(int)]
        from scipy.spatial import KDTree  # slow to import

        # Neighbours share a stratum, so that the draws lose little of the weighted points' precision.
        order = KDTree(self.parameters.argsort(0).argsort(0), 2).indices
        return self.parameters[
            generator.permutation(order[systematic(self.weights[order], count, generator.random())])
        ]

    def log_mean_weight(self) -> tuple[float, float]:
        """With its error. The groups must be of one size, with their impossible draws."""
        sums = np.bincount(self.groups, self.weights)
        return float(special.logsumexp(self.log_weights) - np.log(len(self.groups))), float(
            sums.std(ddof=1) * np.sqrt(len(sums))
        )
