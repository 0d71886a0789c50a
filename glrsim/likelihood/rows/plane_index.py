"""Sums over events that are half-planes, u ≤ intercept − slope × v, at a cost of √M for each row.

The samples are cut into strips of v, and ordered by u within each. A row's line leaves most of a strip
surely on one side, where running sums serve. Only the samples beside the line are looked at.
"""

import math

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import compiled, indented
from glrsim.compile.kernels import kernel
from glrsim.compile.loops import Body
from glrsim.compile.machine import prefetch
from glrsim.distributions.draws import Draws
from glrsim.distributions.kernel_draws import ROUNDED
from glrsim.likelihood.rows.sample_columns import SampleColumns
from glrsim.likelihood.rows.separation import Plane
from glrsim.models.process.observation import Observation
from glrsim.numerics.binning import Thresholds

_STRIP_COST = 1200  # a look-up in one more strip, in samples looked at
_TILE = 16  # samples between two running sums, which fill the vector registers without a remainder
_PILOT = (4096, 1 << 20)
_MOST_CELLS = 8192  # in a strip; with more, ordering it outgrows the cache
_ANNOUNCED = 8  # cache lines of a row; the processor fetches any more by itself
_AHEAD = 24  # samples by which a write is announced
_TAIL_STRIPS = 4  # ever thinner ones at each end, as the outermost is looked at whole
_MOST_SHEAR = 3  # in spreads of u; with more, a line of another slope would cross most samples

_SOURCE = """
from glrsim.compile.machine import prefetch

@kernel
def accumulate(p, x, starts, running):
    {constants}
    for k in range(len(starts)):
        {zeros}
        for tile in range(starts[k, 0] // {tile}, starts[k, -1] // {tile} + 1):
            {store}
            for m in range(np.uint64(tile * {tile}), np.uint64(min((tile + 1) * {tile}, starts[k, -1]))):
                {add_all}
        {store_total}

@kernel
def add(p, x, starts, running, crossings, intercepts, slopes, below):
    {constants}
    one, tile = np.uint64(1), np.uint64({tile})
    spans = np.zeros((len(below) + 2, 2), np.uint64)
    for k in range(len(starts)):
        for t in range(len(below)):
            first = last = np.uint64(starts.shape[1])
            for side in range({sides}):
                near, far = np.uint64(crossings[side, k, t]), np.uint64(crossings[side, k + 1, t])
                first, last = min(first, min(near, far)), min(last, max(near, far))
            end = (np.uint64(starts[k, last + one]) + tile - one) // tile * tile
            spans[t, 0], spans[t, 1] = np.uint64(starts[k, first]) // tile * tile, min(end, starts[k, -1])
        for t in range(len(below)):
            # A row's samples are too few for the processor to learn where they lie, so it is told early.
            soon = np.int64(spans[t + 2, 0])
            prefetch(running, soon // {tile} * running.shape[1])
            for line in range(soon, min(np.int64(spans[t + 2, 1]), soon + {announced}), {line}):
                for j in range({stored}):
                    prefetch(x, j * x.shape[1] + line)
            begin = spans[t, 0]
            {load}
            for m in range(begin, spans[t, 1]):
                {add_inside}
            {report}
"""


class PlaneKernels:
    """What an index keeps of each sample, u and v first, and the loops that sum columns of that."""

    def __init__(self, plane: Plane, observation: Observation) -> None:
        u, v = sp.symbols("[u] [v]", real=True)
        columns = [column.xreplace({plane.u: u, plane.v: v}) for column in plane.columns]
        others = [each for each in observation.standards if sp.Tuple(*columns).has(each)]
        self.stored = SampleColumns([plane.u, plane.v, *others], observation)
        rounded = {each.standard for each in observation.inputs if each.law.standard in ROUNDED}
        self.dtype = np.dtype(np.float32 if {plane.u, plane.v, *others} <= rounded else np.float64)
        names = {each: f"np.float64(x[{k}, m])" for k, each in enumerate([u, v, *others])}
        self.body = body = Body(columns, observation.parameters, names)
        lines, results = body.source()
        sums, sides = list(enumerate(results)), range(len(plane.lines))
        inside = " & ".join(f"(x[0, m] <= a{i} - b{i} * x[1, m])" for i in sides)
        self.source = _SOURCE.format(
            constants=body.loads,
            sides=len(sides),
            tile=_TILE,
            announced=_ANNOUNCED * 64 // self.dtype.itemsize,
            line=64 // self.dtype.itemsize,
            stored=self.stored.count,
            zeros=indented([f"s{j} = 0.0" for j, _ in sums], 2),
            store=indented([f"running[tile, {j}] = s{j}" for j, _ in sums], 3),
            store_total=indented([f"running[-1, {j}] += s{j}" for j, _ in sums], 2),
            add_all=indented(lines + [f"s{j} += {result}" for j, result in sums], 4),
            load=indented(
                [f"s{j} = running[begin // tile, {j}]" for j, _ in sums]
                + [f"a{i}, b{i} = intercepts[{i}, t], slopes[{i}, t]" for i in sides],
                3,
            ),
            add_inside=indented(
                [*lines, f"inside = 1.0 if {inside} else 0.0"]
                + [f"s{j} += inside * {result}" for j, result in sums],
                4,
            ),
            report=indented([f"below[t, {j}] += s{j}" for j, _ in sums], 3),
        )


class UnindexableError(Exception):
    """A sample or a column is not finite, or a strip far fuller than the pilot showed."""


class PlaneIndex:
    """Cells are cut along lines of the slope `shear`, which makes queries of about that slope cheapest."""

    def __init__(self, kernels: PlaneKernels, draws: Draws, values: Floats, shear: float) -> None:
        self.loops, self.constants = compiled(kernels.source), kernels.body.constants(values)

        def unkept(size: int) -> Draws:
            return Draws(draws.inputs, size, draws.stream, kept_bytes=0)

        pilot_size = min(int(np.clip(draws.size // 16, *_PILOT)), draws.size)
        u, v = kernels.stored.whole(unkept(pilot_size), values)[:2]
        if not np.isfinite(u.sum() + v.sum()):
            raise UnindexableError
        self.shear = shear if abs(shear) * _spread(v) <= _MOST_SHEAR * _spread(u) else 0.0
        count, tail = math.ceil(math.sqrt(draws.size / _STRIP_COST)), 0.5 ** np.arange(_TAIL_STRIPS, 0, -1)
        strips = Thresholds(_quantiles(v, np.r_[tail, 1:count, count - tail[::-1]]))
        cells = min(draws.size // (count * _TILE) + 1, _MOST_CELLS)
        self.cells = Thresholds(_quantiles(u + self.shear * v, np.arange(1, cells + 1)))
        seen = np.bincount(strips.places(v), minlength=len(strips.sorted))
        room = (np.sqrt(seen) + 3.5) ** 2 * (draws.size / pilot_size)  # seven standard deviations over
        bounds = _TILE * np.r_[0, np.cumsum(room // _TILE + 2, dtype=np.int64)]
        self.samples, ends = np.empty((kernels.stored.count, bounds[-1]), kernels.dtype), bounds[:-1].copy()
        for buffer, size in kernels.stored.chunks(unkept(draws.size), values):
            if not _deal(buffer, strips.places(buffer[1, :size]), self.samples, ends, bounds[1:] - _TILE):
                raise UnindexableError
        self.edges = np.r_[strips.sorted[0], strips.sorted[:-1], strips.sorted[-2]]
        self.starts = np.empty((len(ends), len(self.cells.sorted) + 1), np.uint32)
        self.running = np.zeros((bounds[-1] // _TILE + 1, len(kernels.body.exprs)))
        spare = np.empty((len(self.samples) + 1, (ends - bounds[:-1]).max()))
        for k, (start, end) in enumerate(zip(bounds, ends, strict=False)):
            self.starts[k] = self._order(start, end, spare)
            self.loops.accumulate(self.constants, self.samples, self.starts[k : k + 1], self.running)
        self.total = self.running[-1]
        if not np.isfinite(self.total).all():
            raise UnindexableError

    def _order(self, start: int, end: int, spare: Floats) -> Ints:
        """Orders one strip by cell. Returns where each cell starts, and then the end."""
        strip, heights = spare[:-1], spare[-1, : end - start]
        strip[:, : end - start] = self.samples[:, start:end]
        u, v = strip[:2, : end - start]
        np.add(u, np.multiply(v, self.shear, heights), heights)
        if not np.isfinite(heights.sum()):
            raise UnindexableError
        self.edges[[0, -1]] = v.min(initial=self.edges[0]), v.max(initial=self.edges[-1])
        places = self.cells.places(heights)
        starts = start + np.r_[0, np.bincount(places, minlength=len(self.cells.sorted)).cumsum()]
        _deal(strip, places, self.samples, starts[:-1].copy(), starts[1:])
        return starts

    def sums(self, intercepts: Floats, slopes: Floats) -> Floats:
        """(T, columns), over the samples under all of a row's lines. Both arguments are (lines, T)."""
        order = np.argsort(intercepts[-1])  # so that memory is read in order
        intercepts, slopes = intercepts.take(order, 1), slopes.take(order, 1)
        heights = (self.shear - slopes)[:, None] * self.edges[:, None]
        heights += intercepts[:, None]
        crossings = self.cells.places(heights)
        below = np.zeros((len(order), len(self.total)))
        self.loops.add(
            self.constants, self.samples, self.starts, self.running, crossings, intercepts, slopes, below
        )
        below[order] = below.copy()
        return below


def _quantiles(sample: Floats, ranks: np.ndarray) -> Floats:
    """`ranks` lie between 0 and the next whole number above the last."""
    return np.sort(sample)[(ranks / (int(ranks[-1]) + 1) * len(sample)).astype(int)]


def _spread(sample: Floats) -> float:
    return float(np.ptp(_quantiles(sample[: _PILOT[0]], np.array([1, 3]))))


@kernel
def _deal(samples: Floats, places: np.ndarray, dealt: Floats, cursors: Ints, limits: Ints) -> bool:
    """Appends each sample to its place's part of `dealt`, and uses up `places`. False if a part is full."""
    for m in range(len(places)):
        place = places[m]
        if cursors[place] == limits[place]:
            return False
        places[m] = cursors[place]
        cursors[place] += 1
    for j in range(len(samples)):
        source, target = samples[j], dealt[j]
        for m in range(len(places)):
            prefetch(target, np.int64(places[m]) + _AHEAD)
            target[places[m]] = source[m]
    return True
