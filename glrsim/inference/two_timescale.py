"""A score free of ratio bias at a small sample size (Li and Peng, arXiv 2411.12995)."""

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.inference.likelihood import RowEstimates


class ScoreTracker:
    """Follows each row's score by D <- D + alpha_k (dp - p D), whose fixed point is E[dp] / E[p].

    With a `gain`, alpha_k = gain / k^exponent. D settles at the rate alpha_k p, and p differs between rows
    by orders of magnitude, so by default each row's gain is one over its mean density so far.
    """

    def __init__(self, exponent: float, gain: float | None = None) -> None:
        self.exponent, self.gain = exponent, gain
        self.scores = self.sums = self.squares = np.zeros(1)

    def update(self, estimates: RowEstimates, k: int) -> Floats:
        """The rows' scores (T, P) after the k-th fresh batch."""
        density = np.nan_to_num(estimates.density)
        gradient = np.nan_to_num(estimates.scores * density[:, None])
        if self.gain is None:
            # Past batches alone set the rate, which keeps it independent of this one. A mean within three
            # of its own errors of zero gives way to that noise, and no step overshoots.
            typical = np.maximum(self.sums, 3 * np.sqrt(self.squares)) / max(k - 1, 1)
            rate = 1 / np.maximum(np.maximum(typical * k**self.exponent, np.abs(density)), 1e-300)
        else:
            rate = np.full(len(density), self.gain / k**self.exponent)
        self.sums, self.squares = self.sums + density, self.squares + density**2
        self.scores = self.scores + rate[:, None] * (gradient - density[:, None] * self.scores)
        return self.scores

    @property
    def unreached(self) -> Ints:
        """The rows whose density over all batches is still not positive."""
        return np.flatnonzero(self.sums <= 0)


def scaled_score(scores: Floats) -> Floats:
    """The step that the outer product of the rows' scores takes to the maximum, whatever the units."""
    return np.linalg.lstsq(scores, np.ones(len(scores)), rcond=None)[0].astype(float)
