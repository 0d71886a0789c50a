"""What a process and a chain share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.symbolic.nodes import symbol


@dataclass(frozen=True)
class Model:
    name: str
    parameters: Mapping[str, float]

    @cached_property
    def parameter_symbols(self) -> tuple[sp.Symbol, ...]:
        return tuple(map(symbol, self.parameters))

    @property
    def values(self) -> Floats:
        return np.array(list(self.parameters.values()), dtype=float)

    def values_with(self, changes: Mapping[str, float]) -> Floats:
        return np.array(list({**self.parameters, **changes}.values()), dtype=float)
