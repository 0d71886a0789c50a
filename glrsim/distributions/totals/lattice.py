"""A compound of any continuous sizes: short sums in closed form, and the rest on lattices that adapt."""

from collections.abc import Callable

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.distributions.totals.panel import Panel, UnresolvedError
from glrsim.distributions.totals.sizes import SizeLaw
from glrsim.distributions.totals.terms import NEGLIGIBLE, CountWeights
from glrsim.numerics.log_sums import log_sum

_AIM = 1e-7  # the relative error, as estimated
_TOLERATED = 1e-4  # where no lattice reaches the aim
_RATIO = 4.0  # between the ends of an interval, before it is halved
_FIRST_CELLS = 256
_HALVINGS = (3, 12)  # at most; the second while an interval is wider than the tilted law
_LEAST_LOG = -200.0  # of a tail's chance; a rarer value counts as impossible, as after an underflow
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

        known = _added(terms)
        found, lost, rough = self._resolve(
            x, known, known[0] + np.log(np.abs(x)) > _LEAST_LOG + NEGLIGIBLE, read
        )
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

        found, lost, rough = self._resolve(x, known, np.zeros(len(x), dtype=bool), read)
        # Where the lattice holds next to nothing, each count's sums lie wholly on one side of the value.
        weights, passed = weights * (n >= self.first), x[lost, None] >= n * self.size.median
        settled = known[:, lost] + np.array([passed @ weights, ~passed @ weights])
        rough[lost] = np.abs(found - known).min(0)[lost] > _AIM
        found[:, lost] = settled
        return np.where(rough, np.nan, found)

    def _beyond(self, x: Floats) -> tuple[Bools, Bools]:
        """Whether each value is below, or above, all that the sums on the lattice can reach."""
        size, first, most = self.size, self.first, self.counts.most
        low = (first if size.low >= 0 else most) * size.low
        high = (first if size.high <= 0 else most) * size.high
        return x <= low, x >= high

    def _resolve(
        self, x: Floats, known: Floats, standing: Bools, read: Reader
    ) -> tuple[Floats, Bools, Bools]:
        """Each value moves on to a narrower interval or a shorter step until its error meets the aim.

        `known` holds the short sums' part, which is `standing` where it outweighs a chance that is too small
        to compute. Returns the best results, which are lost in rounding, and which need too short a step.
        """
        inside = ~np.any(self._beyond(x), axis=0) & (self.first <= self.counts.most)
        found, best, is_rough = known.copy(), np.where(inside, np.inf, 0.0), np.ones(len(x), dtype=bool)
        ends = self._intervals(x[inside])
        _, firsts, owners = np.unique(ends[:, 0], return_index=True, return_inverse=True)
        pending = [
            (np.flatnonzero(inside)[owners == index], low, high, self._first_step(low, high), 0)
            for index, (low, high) in enumerate(ends[firsts])
        ]
        while pending:
            which, low, high, step, halvings = pending.pop()
            if len(which) and self._log_bound(low, high) < _LEAST_LOG:
                settled = which[standing[which]]
                found[:, settled], best[settled], is_rough[which] = known[:, settled], 0.0, False
                continue
            if not len(which) or not (panel := self._panel(low, high, step)):
                continue
            results, (by_step, by_noise), size = read(panel, x[which], known[:, which])
            error = np.where(size > 0, (by_step + by_noise) / size, np.inf)
            better, short = (error < best[which]) | np.isinf(best[which]), ~(error <= _AIM)
            found[:, which[better]], best[which[better]] = results[:, better], error[better]
            # Noise makes the lattice look rough too, which a shorter step would not cure.
            is_rough[which] = rough = by_step > (1 + panel.mean_count) * by_noise
            too_rare = short & (panel.log_bound(x[which]) < _LEAST_LOG)
            is_rough[which[too_rare]], short[too_rare] = False, False
            pending.append((which[short & rough], low, high, step / 2, halvings))
            if np.isfinite(self.size.low) and halvings < _HALVINGS[int(high - low > 2 * panel.spread)]:
                middle, noisy = (low + high) / 2, which[short & ~rough]
                pending.append((noisy[x[noisy] < middle], low, middle, step, halvings + 1))
                pending.append((noisy[x[noisy] >= middle], middle, high, step, halvings + 1))
        failed = best > _TOLERATED
        return found, failed & ~is_rough, failed & is_rough

    def _log_bound(self, low: float, high: float) -> float:
        """Roughly, a bound on the chance that a sum on the lattice falls in the interval."""
        n, weights = self.counts.ladder, self.counts.on_ladder
        below = np.log(self.size.tails(high / n)[0] * n)  # some size must be at most the sizes' mean
        above = np.log(self.size.tails(low / n)[1] * n)
        if self.size.low >= 0:
            below = np.minimum(below, n * np.log(self.size.tails(high)[0]))
        return (weights + np.minimum(np.minimum(below, above), 0))[n >= self.first].max(initial=-np.inf)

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
        width = np.sqrt(fewest) * size.spread
        is_comb = width < _BLURRED * teeth and size.spread < teeth / 2
        return min(step, min(teeth, width) / _RATIO) if is_comb else step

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
