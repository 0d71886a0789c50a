"""A compound of any continuous sizes: short sums in closed form, and the rest on lattices that adapt."""

from collections.abc import Callable

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.model.laws.totals.panel import Panel, UnresolvedError
from glrsim.model.laws.totals.sizes import SizeLaw
from glrsim.model.laws.totals.terms import CountWeights, log_sum

_AIM = 1e-7  # the relative error, as estimated
_TOLERATED = 1e-4  # where no lattice reaches the aim
_RATIO = 4.0  # between the ends of an interval, before it is halved
_FIRST_CELLS = 256
_MOST_HALVINGS = 6
_BLURRED = 2.0  # a sum's spread, in sizes, at which neighbouring counts merge to twelve digits
_KEPT_NODES = 1 << 20  # in all the panels that are remembered

# Gives results for the values, the errors that the step and the noise cause, and what to measure those by.
Reader = Callable[[Panel, Floats, Floats], tuple[Floats, Floats, Floats]]


class Lattice:
    """A value's panel follows from that value alone, so no result depends on what else was asked for."""

    def __init__(self, counts: CountWeights, size: SizeLaw) -> None:
        self.counts, self.size = counts, size
        self.exact = np.arange(counts.least, min(size.most_exact, counts.most) + 1)
        self.first = max(counts.least, size.most_exact + 1)
        self.panels: dict[tuple[float, float, float], Panel | None] = {}

    def log_density(self, x: Floats) -> Floats:
        """Then come its derivatives in x, in the count's arguments and in the size's.

        Where the error cannot be held down it is NaN, or −∞ if the density is lost in rounding.
        """
        terms = [np.full((2 + len(self.counts.values) + len(self.size.values), len(x)), -np.inf)]
        weights, count_slopes = self.counts(self.exact)
        for n, weight, slopes in zip(self.exact, weights, count_slopes.T, strict=True):
            log, along, *rest = self.size.log_density(x, int(n))
            terms.append(np.array(np.broadcast_arrays(weight + log, along, *slopes, *rest)))

        def read(panel: Panel, x: Floats, known: Floats) -> tuple[Floats, Floats, Floats]:
            scale, (value, *slopes), error = panel.density(x)
            own = np.array([scale + np.log(np.maximum(value, 0)), *(slopes / value)])
            found = _added([known, own])
            return found, np.array([error, np.full(len(x), panel.noise)]), np.exp(found[0] - scale)

        found, lost, rough = self._resolve(x, _added(terms), read)
        found[0, lost], found[0, rough] = -np.inf, np.nan
        return found

    def tails(self, x: Floats) -> Floats:
        """P(X ≤ x) and P(X > x)."""
        known, weights = np.zeros((2, len(x))), np.exp(self.counts(self.exact)[0])
        for n, weight in zip(self.exact, weights, strict=True):
            known += weight * self.size.tails(x, int(n))
        n, weights = self.counts.table
        below, above = self._beyond(x)
        known += weights[n >= self.first].sum() * np.array([above, below])

        def read(panel: Panel, x: Floats, known: Floats) -> tuple[Floats, Floats, Floats]:
            found, errors = panel.tails(x)
            found = np.clip(found + known, 0, 1)
            return found, errors, found.min(0)

        found, lost, rough = self._resolve(x, known, read)
        return np.where(
            rough | (lost & (found.min(0) > _AIM)), np.nan, np.where(lost, np.round(found), found)
        )

    def _beyond(self, x: Floats) -> tuple[Floats, Floats]:
        """Whether each value is below, or above, all that the sums on the lattice can reach."""
        size, first, most = self.size, self.first, self.counts.most
        low = (first if size.low >= 0 else most) * size.low
        high = (first if size.high <= 0 else most) * size.high
        return x <= low, x >= high

    def _resolve(self, x: Floats, known: Floats, read: Reader) -> tuple[Floats, Bools, Bools]:
        """Each value moves on to a narrower interval or a shorter step until its error meets the aim.

        Returns the best results, which of them are lost in rounding, and which need too short a step.
        """
        inside = ~np.any(self._beyond(x), axis=0) & (self.first <= self.counts.most)
        found, best, is_rough = known.copy(), np.where(inside, np.inf, 0.0), np.ones(len(x), dtype=bool)
        intervals, owners = np.unique(self._intervals(x[inside]), axis=0, return_inverse=True)
        pending = [
            (np.flatnonzero(inside)[owners.ravel() == index], low, high, self._first_step(low, high), 0)
            for index, (low, high) in enumerate(intervals)
        ]
        while pending:
            which, low, high, step, halvings = pending.pop()
            if not len(which) or not (panel := self._panel(low, high, step)):
                continue
            results, (by_step, by_noise), size = read(panel, x[which], known[:, which])
            error = np.where(size > 0, (by_step + by_noise) / size, np.inf)
            better, short = (error < best[which]) | np.isinf(best[which]), ~(error <= _AIM)
            found[:, which[better]], best[which[better]] = results[:, better], error[better]
            # Noise makes the lattice look rough too, which a shorter step would not cure.
            is_rough[which] = rough = by_step > (1 + panel.mean_count) * by_noise
            pending.append((which[short & rough], low, high, step / 2, halvings))
            if halvings < _MOST_HALVINGS and np.isfinite(self.size.low):
                middle, noisy = (low + high) / 2, which[short & ~rough]
                pending.append((noisy[x[noisy] < middle], low, middle, step, halvings + 1))
                pending.append((noisy[x[noisy] >= middle], middle, high, step, halvings + 1))
        failed = best > _TOLERATED
        return found, failed & ~is_rough, failed & is_rough

    def _intervals(self, x: Floats) -> Floats:
        """(values, 2). They grow away from zero, which one of them spans if sizes can be negative."""
        size = self.size
        unit = 1.0 if size.low >= 0 else _RATIO * (size.spread + abs(size.median))
        outer = np.sign(x) * unit * _RATIO ** np.ceil(np.log(np.abs(x) / unit) / np.log(_RATIO))
        ends = np.sort([outer / _RATIO, outer], axis=0)
        return np.where((size.low < 0) & (np.abs(x) <= unit), [[-unit], [unit]], ends).T

    def _first_step(self, low: float, high: float) -> float:
        """Sizes that are nearly equal make the density a comb, which a longer step would not even notice."""
        size, teeth = self.size, abs(self.size.median)
        step = max(-low, high) / _FIRST_CELLS * (_RATIO if size.low < 0 else 1)
        fewest = max(low, -high, teeth) / teeth if teeth else np.inf
        is_comb = np.sqrt(fewest) * size.spread < _BLURRED * teeth and size.spread < teeth / 2
        return min(step, teeth / _RATIO) if is_comb else step

    def _panel(self, *key: float) -> Panel | None:
        low, high, step = key
        if key not in self.panels:
            if sum(each.masses.shape[1] for each in self.panels.values() if each) > _KEPT_NODES:
                self.panels.clear()
            try:
                self.panels[low, high, step] = Panel(self.counts, self.first, self.size, low, high, step)
            except UnresolvedError:
                self.panels[low, high, step] = None
        return self.panels[low, high, step]


def _added(terms: list[Floats]) -> Floats:
    logs, *slopes = np.stack(terms, axis=-1)
    return log_sum(logs, slopes)
