"""Random numbers that stay the same while parameters move, in independent groups."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from glrsim.arrays import Floats, power_below
from glrsim.numerics.averaging import Chunk, Design, Integrand, chunks
from glrsim.numerics.moments import Moments
from glrsim.streams import Stream

_KEPT_NUMBERS = 1 << 23  # 64 MB of Sobol points; larger samples are scrambled anew at each use


@dataclass(frozen=True)
class CommonSample:
    """`groups` independent groups of `size` paths. With `sobol`, each is a scrambled net."""

    groups: int
    size: int  # a power of two, with `sobol`
    stream: Stream
    sobol: bool = True
    _nets: dict[tuple[int, int], list[Floats | None]] = field(default_factory=dict, repr=False, compare=False)
    _parts: dict[tuple[int, int], "CommonSample"] = field(default_factory=dict, repr=False, compare=False)

    @property
    def paths(self) -> int:
        return self.groups * self.size

    @property
    def design(self) -> Design:
        return Design(self.size, self.groups) if self.sobol else Design(self.paths)

    def part(self, number: int, size: int) -> "CommonSample":
        """One of several independent ones, with groups of this size. It keeps its nets between calls."""
        own = CommonSample(self.groups, size, self.stream.child("part", number), self.sobol)
        return self._parts.setdefault((number, size), own)

    def means(self, integrand: Integrand) -> Floats:
        """(groups, rows). Small groups share a call, so the integrand must give each path's own values."""
        piece = min(self.size, power_below(integrand.chunk))
        sums = []
        for chunk in self.chunks(integrand):
            values = integrand.values(chunk)
            assert not isinstance(values, Moments)
            with np.errstate(all="ignore"):
                sums.append(values.reshape(len(values), -1, min(piece, chunk.size)).sum(2))
        return np.hstack(sums).reshape(len(sums[0]), self.groups, -1).sum(2).T / self.size

    def chunks(self, integrand: Integrand) -> Iterator[Chunk]:
        """All paths in the order of their groups. A chunk holds whole groups, or a part of one."""
        dimensions, most = integrand.dimensions, power_below(integrand.chunk)
        if self.size > most:
            for group in range(self.groups):
                yield from chunks(dimensions, self.size, self.sobol, self.stream.child(group), most)
            return
        together = most // self.size
        for first in range(0, self.groups, together):
            own = range(first, min(first + together, self.groups))
            generator = self.stream.child("chunk", first).generator()
            yield Chunk(dimensions, len(own) * self.size, generator, self._net(dimensions, own))

    def _net(self, dimensions: int, groups: range) -> Floats | None:
        if not self.sobol or not dimensions:
            return None
        held = self._nets.setdefault((dimensions, self.size), [None] * self.groups)
        nets = []
        for group in groups:
            net = held[group]
            if net is None:
                net = next(chunks(dimensions, self.size, True, self.stream.child(group), self.size)).uniforms
                held[group] = net if dimensions * self.paths <= _KEPT_NUMBERS else None
            nets.append(net)
        return np.hstack(nets)
