"""Draws that are a function of the path's key, the input's name and the step's number.

A path then gets the same numbers whatever the parameters, and however many other paths have stopped.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count as counting
from typing import Any, Self

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.codegen import compiled
from glrsim.distributions.inputs import Input
from glrsim.distributions.standard import EXPONENTIAL

_SOURCE = """
from glrsim.distributions.kernel_draws import *

@kernel
def draws(keys, salt, first, count, shape):
    out, owns = np.empty((count, len(keys))), np.empty_like(keys)
    for m in range(len(keys)):
        owns[m] = subkey(keys[m], salt)
    for k in range(count):
        for m in range(len(keys)):
            own = owns[m]
            {draw}
            out[k, m] = s
    return out
"""
_UNIFORM = "s = uniform(own, first + k)"


def path_keys(generator: np.random.Generator, size: int) -> Any:
    return generator.integers(1 << 64, size=size, dtype=np.uint64)


@dataclass(frozen=True)
class KeyedDraws:
    """For some paths. `places` gives the rows of the Sobol `net` that serve an input's first steps."""

    keys: Any
    net: Floats | None = None
    places: Mapping[str, Sequence[int]] = field(default_factory=dict)
    columns: Any = None  # of the net, where these are only some of its paths

    def of(self, paths: Any) -> Self:
        """For those with these indices."""
        return replace(self, keys=self.keys[paths], columns=paths)

    def singles(self, each: Input, shape: Sequence[float], first: int, count: int) -> Floats:
        """The input's standard variable, as (count, paths), from step `first` on."""
        values = self._standard(each, each.standard.name, shape, first, count)
        if self.net is not None and (rows := self.places.get(each.standard.name, ())[first : first + count]):
            points = self.net[rows] if self.columns is None else self.net[np.ix_(rows, self.columns)]
            values[: len(rows)] = each.law.standard.at_uniform(points, *shape)
        return values

    def sizes(self, each: Input, shape: Sequence[float], first: int, count: int) -> Any:
        """Yields the first size of a compound at each path and step, flat, then the second, and so on."""
        names = (f"{each.standard.name} {number}" for number in counting())
        return (self._standard(each, name, shape, first, count).ravel() for name in names)

    def _standard(self, each: Input, name: str, shape: Sequence[float], first: int, count: int) -> Floats:
        standard = each.law.standard
        arguments = self.keys, zlib.crc32(name.encode()), first, count, np.array(shape, dtype=float)
        if shape and standard.in_kernel:  # whose quantile function is slow
            draw = standard.in_kernel.format(*(f"shape[{index}]" for index in range(len(shape))))
            return compiled(_SOURCE.format(draw=f"key = subkey(own, first + k); {draw}")).draws(*arguments)
        if standard is EXPONENTIAL:  # in one pass, as queues spend most of their time here
            return compiled(_SOURCE.format(draw="s = -log(1 - uniform(own, first + k))")).draws(*arguments)
        return standard.at_uniform(compiled(_SOURCE.format(draw=_UNIFORM)).draws(*arguments), *shape)
