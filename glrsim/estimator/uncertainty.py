"""What a fit leaves unknown about the parameters, and the error that this puts into a result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glrsim.arrays import Floats


@dataclass(frozen=True)
class Uncertainty:
    names: tuple[str, ...]
    covariance: Floats

    def of(self, names: tuple[str, ...]) -> "Uncertainty":
        places = [self.names.index(name) for name in names]
        return Uncertainty(names, self.covariance[np.ix_(places, places)])

    @cached_property
    def axes(self) -> Floats:
        """L, with LL' the covariance. Each column is an independent move of one standard error."""
        size = np.sqrt(np.diag(self.covariance))
        units = np.where(size > 0, size, 1.0)  # so that parameters of any magnitude are resolved alike
        variances, directions = np.linalg.eigh(self.covariance / np.outer(units, units))
        return units[:, None] * directions * np.sqrt(np.maximum(variances, 0))

    def error(self, slopes: Floats) -> Floats:
        """√(g'Σg), the delta method, for each gradient g along the last axis."""
        return np.linalg.norm(slopes @ self.axes, axis=-1)
