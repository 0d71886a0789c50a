"""Fits a model to an array."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glrsim.api.running import run
from glrsim.store.result import Result


def fit(
    model: str | Mapping[str, Any],
    data: ArrayLike,
    parameters: str | Sequence[str] | Mapping[str, Any],
    **settings: Any,
) -> Result:
    """Fit a model to observations in memory.

    Args:
        model: what a config's `model` holds.
        data: the observations, in order.
        parameters: the names to fit, or what a config's `fit` holds.
        settings: further config keys, such as `estimator`, `sa` and `seed`.
    """
    names = [parameters] if isinstance(parameters, str) else parameters
    free = dict(names) if isinstance(names, Mapping) else {name: {} for name in names}
    values = np.asarray(data).tolist()
    return run({"task": "fit", "model": model, "data": {"values": values}, "fit": free, **settings})
