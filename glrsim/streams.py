"""Random streams addressed by name, so that no result depends on the order of work."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stream:
    """A seed and a path. Equal streams give equal numbers; different paths give independent ones."""

    seed: int
    path: tuple[str | int, ...] = ()

    def child(self, *names: str | int) -> "Stream":
        return Stream(self.seed, (*self.path, *names))

    def generator(self) -> np.random.Generator:
        """A new generator, at the start of this stream."""
        return np.random.Generator(np.random.SFC64(int.from_bytes(self._digest(), "little")))

    def key(self) -> np.uint64:
        """For the numbers of `kernel_draws`."""
        return np.uint64(int.from_bytes(self._digest()[:8], "little"))

    def _digest(self) -> bytes:
        return hashlib.sha256("\0".join(map(str, (self.seed, *self.path))).encode()).digest()
