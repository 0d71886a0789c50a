"""Independent draws of the inputs' standard variables, a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from glrsim.arrays import Floats
from glrsim.distributions.inputs import Input
from glrsim.streams import Stream

CHUNK = 1 << 15
KEPT_BYTES = 1_600_000_000


Derived = TypeVar("Derived")


class Draws:
    """Every pass gives the same numbers. Chunks past `kept_bytes` are drawn again instead of being kept.

    `lasting` says that there will be many passes, so that it pays to sort or index the samples.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        size: int,
        stream: Stream,
        kept_bytes: int = KEPT_BYTES,
        lasting: bool = False,
    ) -> None:
        self.inputs, self.size, self.stream = inputs, size, stream
        self.most_kept = kept_bytes // (8 * CHUNK * max(len(inputs), 1))
        self.kept: list[Floats] = []
        self.shapes: Sequence[tuple[float, ...]] = ()
        self.room = kept_bytes * lasting
        self.made: dict[object, Any] = {}

    def derived(self, owner: object, bytes_per_sample: int, make: Callable[[], Derived]) -> Derived | None:
        """What `make` returned for this owner. None if it would not last, or if there is no room for it."""
        if owner not in self.made and (size := bytes_per_sample * self.size) <= self.room:
            self.room -= size
            self.made[owner] = make()
        return self.made.get(owner)

    def chunks(self, shapes: Sequence[tuple[float, ...]]) -> Iterator[Floats]:
        """Arrays of (inputs, at most CHUNK), given each input's shape."""
        from glrsim.distributions.kernel_draws import fill  # imports Numba, which is slow

        if shapes != self.shapes:
            self.kept, self.shapes = [], shapes
        for index, start in enumerate(range(0, self.size, CHUNK)):
            if index < len(self.kept):
                yield self.kept[index]
                continue
            chunk = np.empty((len(self.inputs), min(CHUNK, self.size - start)))
            for row, each, shape in zip(chunk, self.inputs, shapes, strict=True):
                fill(row, each.law.standard, shape, self.stream.child(each.name, index))
            if index < self.most_kept:
                self.kept.append(chunk)
            yield chunk
