"""The forward algorithm, for a state with few values, a grid of starts, or nodes for an unknown output."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from glrsim.arrays import Floats, Ints
from glrsim.inference.likelihood import RowEstimates
from glrsim.likelihood.series.coefficients import Duals

_NUDGE = 1e-5  # of a group's deviation, within which the filter is linear in it


@dataclass(frozen=True)
class HiddenChain:
    """The arguments of `forward_filter` that the rows' densities leave alone."""

    ends: Ints
    starts: Floats  # (values, W or more, subjects or 1)
    moves: NDArray[np.uint64]
    chances: Duals | None = None  # all 1, unless given
    spans: NDArray[np.uint64] | None = None
    least: float | None = None  # a chance that may be neglected, for moves in the order of their sources

    def filter(self, logs: Floats, scores: Floats, before: Floats | None = None) -> Floats:
        """(W, T): each row's log density, given the rows before it, and its scores."""
        from glrsim.likelihood.forward.kernels import LEAST_CHANCE, forward_filter  # Numba is slow to load

        found = np.zeros((width := 1 + scores.shape[1], self.ends[-1]))
        ones = np.eye(1, width).repeat(len(self.moves) if self.spans is None else 1, 0)
        chances = self.chances or Duals(ones, np.empty(0, np.int64), np.empty((0, width, 0)))
        spans = np.empty((0, 3), np.uint64) if self.spans is None else self.spans
        logs, scores, starts = map(np.ascontiguousarray, (logs, scores, self.starts))
        before = np.empty((0, 0)) if before is None else before
        offsets = (
            np.searchsorted(self.moves[:, 0], np.arange(len(starts) + 1, dtype=np.uint64))
            if self.least
            else np.empty(0)
        )
        skips = offsets.astype(np.uint64), self.least or LEAST_CHANCE
        forward_filter(logs, scores, self.ends, starts, *chances, self.moves, spans, *skips, found, before)
        return found

    def estimates(
        self, logs: Floats, scores: Floats, noise: Sequence[tuple[Floats, Floats]] = ()
    ) -> RowEstimates:
        """`noise` has each group's deviations in the first two, which are carried through to first order."""
        found = self.filter(logs, scores)
        if len(noise) < 2 or not np.isfinite(found[0]).all():
            return RowEstimates.exact(found[0], found[1:].T)
        nudges = ([_NUDGE * np.nan_to_num(x, posinf=0, neginf=0) for x in each] for each in noise)
        shifts = (np.array([self.filter(logs + a, scores + b) for a, b in nudges]) - found) / _NUDGE
        return RowEstimates(found[0], found[1:].T, shifts[:, 0], shifts[:, 1:].transpose(0, 2, 1))
