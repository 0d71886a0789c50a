"""Sums of terms that are known by their logarithms, each with its scores."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from glrsim.arrays import Floats

LOG_ZERO = -1e300  # finite, so that the difference of two is not NaN


def log_sum(logs: Floats, scores: Iterable[Any] = (), axis: int | tuple[int, ...] = -1) -> Floats:
    """log Σ exp(logs), and then its scores. Those of a term that is nil may be undefined."""
    top = logs.max(axis, keepdims=True)
    terms = np.exp(logs - np.where(np.isfinite(top), top, 0.0))
    total = terms.sum(axis)
    means = [np.where(terms > 0, terms * score, 0.0).sum(axis) / total for score in scores]
    return np.array([top.squeeze(axis) + np.log(total), *means])
