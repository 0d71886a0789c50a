"""A compound's density over one interval, by the FFT of its sizes on a lattice.

Each size is shared among the nearest nodes so that its first eight moments stay, which makes the error
O(step⁸) wherever the total's density is smooth, whatever the sizes' own does. Exponential tilting (Grübel and
Hermesmeier 1999) moves the mass to the interval, so that rounding is small beside the density there.
"""

from functools import cached_property

import numpy as np
from scipy import special

from glrsim.arrays import Floats, Ints
from glrsim.distributions.totals.sizes import NODES, WEIGHTS, SizeLaw
from glrsim.distributions.totals.terms import NEGLIGIBLE, CountWeights

_ORDER = 8
_STENCIL = np.arange(_ORDER) - (_ORDER // 2 - 1)
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL, increasing=True))  # (power, node)
_REMAINDER = 2e-3  # twice the largest error of that interpolation, in eighth differences
_MARGIN = 32  # nodes beyond the interval, before the sizes are cut off
_PADDING = 4  # the period, in lengths of what it must hold
_DAMPING = 30.0  # the log of the factor by which mass shrinks before it wraps around
_WRAPPED = 1e-13  # of the peak, at the far side of the period
_ROUNDING = 1e-15  # of the peak
_MOST_NODES = 1 << 18
_MOST_COUNTS = 1 << 17
_MOST_WORK = 1 << 23  # pairs of a frequency and a count
_POWERS = 32  # of a transform, at a time
_OUTSIDE = 1e-4  # the chance of a size beyond either cut-off; only two that cancel are missed
_REACH = 8  # the same cut-offs, in multiples of the value
_TILT_STEPS = 60
_TRIAL_COUNTS = 128  # that stand for all while the tilt is sought


class UnresolvedError(Exception):
    """The lattice would be too large."""


def _basis(u: Floats, derivative: bool = False) -> Floats:
    """(points, nodes): the weights of interpolation at a fraction u of a cell."""
    if derivative:
        return np.vander(u, _ORDER - 1, increasing=True) @ (np.arange(1, _ORDER)[:, None] * _LAGRANGE[1:])
    return np.vander(u, _ORDER, increasing=True) @ _LAGRANGE


def _softmax(logs: Floats) -> tuple[float, Floats]:
    shares = np.exp(logs - (top := logs.max()))
    return top + np.log(total := shares.sum()), shares / total


class Panel:
    """The terms of `first` sizes or more. The density at a node is mass × exp(log_scale − tilt x) / step."""

    def __init__(
        self, counts: CountWeights, first: int, size: SizeLaw, low: float, high: float, step: float
    ) -> None:
        self.counts, self.first, self.size, self.step = counts, first, size, step
        self.on_ladder = np.where(counts.ladder >= first, counts.on_ladder, -np.inf)
        self.centre, far = (low + high) / 2, max(-low, high) + _MARGIN * step
        self.cuts, length = self._range(far)
        nodes = 1 << int(np.ceil(np.log2(_PADDING * length / step)))
        if nodes > _MOST_NODES:
            raise UnresolvedError
        self.points, self.logs, self.factors = size.quadrature(*self.cuts, step)
        if not len(self.points):
            raise UnresolvedError
        self.spread = np.inf  # of the tilted law
        saddle = self._saddle(far) if np.isfinite(size.low) else 0.0
        before = np.inf
        # What a longer period does not halve is rounding.
        while _WRAPPED < (wrapped := self._convolve(saddle, nodes)) < before / 2 and nodes < _MOST_NODES:
            nodes, before = 2 * nodes, wrapped

    def _range(self, far: float) -> tuple[tuple[float, float], float]:
        """The sizes that can matter to a total within `far` of zero, and the length that their sums take."""
        size = self.size
        if size.low >= 0:
            return (size.low, min(size.high, far)), far
        if np.isfinite(size.low):
            return size.edges, 2 * far + self.first * (size.high - size.low)
        n, weights = self.counts.table
        (rare,) = size.at_score(-special.ndtri(np.array([_OUTSIDE / (n @ weights)])))
        reach = rare - size.median + _REACH * far
        return (size.median - reach, size.median + reach), reach + n[-1] * abs(size.median)

    def _saddle(self, far: float) -> float:
        """The tilt at which the total's mean is the interval's centre, roughly: any tilt is valid."""
        y, logs = self.points, self.logs + np.log(self.factors[0])
        low, high, tilt = -np.inf, np.inf, 0.0
        for _ in range(_TILT_STEPS):
            log_mgf, shares = _softmax(logs + tilt * y)
            n = np.unique(np.round(np.linspace(*self._span(log_mgf), _TRIAL_COUNTS)))
            weights = _softmax(self.counts(n)[0] + n * log_mgf)[1]
            mean, count = shares @ y, weights @ n
            variance = count * (shares @ (y - mean) ** 2) + mean**2 * (weights @ (n - count) ** 2)
            self.spread = float(np.sqrt(variance))
            gap = self.centre - count * mean
            if abs(gap) < 0.1 * min(self.spread, far) or abs(tilt) * self.step > _ORDER:
                break
            low, high = (tilt, high) if gap > 0 else (low, tilt)
            if self.size.low >= 0:  # the mean grows about exponentially
                gap = count * mean * np.log(self.centre / (count * mean))
            longest = max(2 * abs(tilt), _DAMPING / far)
            tilt += float(np.clip(gap / variance, -longest, longest))
            tilt = tilt if low < tilt < high else (low + high) / 2
        return tilt

    def _span(self, log_mgf: float) -> tuple[float, float]:
        """The counts that matter under a tilt."""
        first, last = self.counts.span(self.on_ladder + self.counts.ladder * log_mgf)
        return max(first, self.first), last

    def _convolve(self, saddle: float, nodes: int) -> float:
        """Returns the mass at the far side of the period, as a share of the peak."""
        damping = _DAMPING / (nodes * self.step)
        if self.size.low >= 0:
            self.tilt, self.start, far_side = saddle - damping, -nodes // 8, slice(-nodes // 16, None)
        else:
            self.tilt = np.sign(saddle) * max(abs(saddle) - damping, 0.0)
            self.start = round(self.centre / self.step) - nodes // 2
            far_side = slice(-nodes // 16, None) if saddle >= 0 else slice(nodes // 16)
        logs = self.logs + self.tilt * self.points
        log_mgf = _softmax(logs + np.log(self.factors[0]))[0]
        sizes = np.fft.rfft(self._on_lattice(np.exp(logs - log_mgf) * self.factors, nodes))
        first, last = self._span(log_mgf)
        if last - first > _MOST_COUNTS:
            raise UnresolvedError
        n = np.arange(first, last + 1)
        weights, slopes = self.counts(n)
        self.log_scale, weights = _softmax(weights + n * log_mgf)
        self.mean_count = weights @ n
        *own, by_size = _power_series(sizes[0], n - 1, weights * np.array([np.ones_like(n), *slopes, n]))
        masses = np.fft.irfft(np.concatenate([sizes[0] * np.array(own), by_size * sizes[1:]]), nodes)
        self.masses = np.roll(masses, -self.start, axis=1)
        self.peak, wrapped = self.masses[0].max(), np.abs(self.masses[0, far_side]).max()
        self.noise = wrapped + _ROUNDING * self.peak
        return wrapped / self.peak / max(1, self.mean_count / _POWERS)

    def _on_lattice(self, masses: Floats, nodes: int) -> Floats:
        cells, u = np.divmod(self.points / self.step, 1)
        places, shares = ((cells.astype(int)[:, None] + _STENCIL) % nodes).ravel(), _basis(u)
        return np.array([np.bincount(places, (row[:, None] * shares).ravel(), nodes) for row in masses])

    def _locate(self, x: Floats) -> tuple[Ints, Floats, Floats]:
        """Each value's nodes, its fraction of a cell, and the error that the step causes in its mass."""
        cells, u = np.divmod(x / self.step, 1)
        places = (cells.astype(int) - self.start)[:, None] + _STENCIL
        return places, u, self._roughness[places[:, _ORDER // 2 - 1 : _ORDER // 2 + 1]].max(1)

    @cached_property
    def _roughness(self) -> Floats:
        differences = np.pad(np.abs(np.diff(self.masses[0], _ORDER)), _ORDER // 2)
        return _REMAINDER * (1 + self.mean_count) * differences

    def log_bound(self, x: Floats) -> Floats:
        """Chernoff's, on the chance of a total near x."""
        return self.log_scale - self.tilt * x

    def density(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The log of a scale; in that scale, the density with its derivatives, and the step's error."""
        places, u, error = self._locate(x)
        near = self.masses[:, places]
        value, *slopes = np.einsum("cpk,pk->cp", near, _basis(u))
        along = np.einsum("pk,pk->p", near[0], _basis(u, True)) / self.step - self.tilt * value
        return self.log_scale - self.tilt * x - np.log(self.step), np.array([value, along, *slopes]), error

    def tails(self, x: Floats) -> tuple[Floats, Floats]:
        """The probabilities up to x and beyond it, and the errors that the step and the noise cause."""
        places, u, error = self._locate(x)
        scale = np.exp(self.log_scale - self.tilt * x)
        outside, whole = self._outside
        sides = {
            side: outside[side] + scale * np.einsum("pk,pk->p", sums[places], _basis(u))
            for side, sums in self._running_sums.items()
        }
        found = [sides[side] if side in sides else whole - sides[1 - side] for side in (0, 1)]
        memory = 1 / max(abs(self.tilt) * self.step, 1 / self.masses.shape[1])  # nodes that a sum holds
        return np.array(found), scale * np.array([error, np.full(len(x), self.noise * np.sqrt(memory))])

    @cached_property
    def _outside(self) -> tuple[Floats, float]:
        """The probabilities that a size beyond each cut-off carries the total away, and that of all terms."""
        n, weights = self.counts.table
        weights = np.where(n >= self.first, weights, 0.0)
        beyond = np.diag(self.size.tails(np.array(self.cuts)))
        if not beyond.any():
            return beyond, weights.sum()
        return beyond / beyond.sum() * (weights @ -np.expm1(n * np.log1p(-beyond.sum()))), weights.sum()

    @cached_property
    def _running_sums(self) -> dict[int, Floats]:
        """The tilted tails at each node, on the sides where undoing the tilt shrinks the noise."""
        sums, decay = {}, abs(self.tilt) * self.step
        rule = (WEIGHTS * np.exp(-decay * (1 - NODES))) @ _basis(NODES)
        for side, order in ((0, 1), (1, -1)):
            if order * self.tilt <= 0:
                running = np.convolve(self.masses[0, ::order], rule[::-1])[_ORDER // 2 - 1 : -_ORDER // 2]
                for doubling in range(len(running).bit_length() - 1):
                    shift = 1 << doubling
                    running[shift:] += np.exp(-decay * shift) * running[:-shift]
                sums[side] = running[::order]
        return sums


def _power_series(z: Floats, powers: Floats, coefficients: Floats) -> Floats:
    """Σ c_k z^k for each row of coefficients and consecutive powers, with |z| ≤ 1."""
    found = np.zeros((len(coefficients), len(z)), dtype=complex)
    live = np.flatnonzero(np.abs(z) ** powers[0] > np.exp(-NEGLIGIBLE))
    table = np.vander(z[live], min(_POWERS, len(powers)) + 1, increasing=True)
    lead = z[live] ** powers[0]
    work = 0
    for start in range(0, len(powers), _POWERS):
        work += len(live) * min(_POWERS, len(powers))
        if work > _MOST_WORK:
            raise UnresolvedError
        block = coefficients[:, start : start + _POWERS]
        found[:, live] += lead * np.einsum("ck,fk->cf", block.astype(complex), table[:, : block.shape[1]])
        lead = lead * table[:, -1]
        kept = np.abs(lead) > np.exp(-NEGLIGIBLE)
        live, lead, table = live[kept], lead[kept], table[kept]
    return found
