"""A compound whose sizes add up to a known law, as a series over the count (Dunn and Smyth 2005)."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.family import Family
from glrsim.distributions.law import Law
from glrsim.distributions.totals.terms import MOST_TERMS, VALUE, CountWeights, support_of, symbolic
from glrsim.numerics.log_sums import log_sum
from glrsim.symbolic.nodes import symbol

_COUNT = symbol("[count]")
_PROBES = 5  # of sorted values; the counts that matter rise with a value's size
_BLOCK = 1 << 16  # terms at a time

# The law of a sum of n sizes, and what to add to it.
SUMS: dict[str, Callable[..., tuple[str, tuple[Any, ...], Any]]] = {
    "exponential": lambda n, rate: ("gamma", (n, rate), 0),
    "gamma": lambda n, shape, rate: ("gamma", (n * shape, rate), 0),
    "normal": lambda n, mean, sd: ("normal", (n * mean, n**0.5 * sd), 0),
    "bernoulli": lambda n, p: ("binomial", (n, p), 0),
    "binomial": lambda n, trials, p: ("binomial", (n * trials, p), 0),
    "poisson": lambda n, mean: ("poisson", (n * mean,), 0),
    "negative_binomial": lambda n, size, mean: ("negative_binomial", (n * size, n * mean), 0),
    "geometric": lambda n, p: ("negative_binomial", (n, n * (1 - p) / p), n),
}
_TAILS: dict[str, Callable[..., tuple[Floats, Floats]]] = {
    "gamma": lambda x, k, rate: (special.gammainc(k, x * rate), special.gammaincc(k, x * rate)),
    "normal": lambda x, mean, sd: (special.ndtr((x - mean) / sd), special.ndtr((mean - x) / sd)),
}


def has_series(size: Family) -> bool:
    return size.name in SUMS


@cache
def _sum_density(size: Family) -> tuple[Callable[..., list[Any]], Callable[..., list[Any]]]:
    """Of (arguments, [x], [n]): the log density of n sizes, and that with its derivatives."""
    arguments = symbolic(size).arguments
    name, summed, shift = SUMS[size.name](_COUNT, *arguments)
    log = Law(FAMILIES[name], summed).log_density(VALUE).xreplace({VALUE: VALUE - shift})
    slopes = [sp.nan if size.log_mass else log.diff(VALUE), *(log.diff(each) for each in arguments)]
    groups = (arguments, [VALUE], [_COUNT])
    return vectorised([log], *groups), vectorised([log, *slopes], *groups)


class Series:
    def __init__(self, counts: CountWeights, size: Family, values: Sequence[float]) -> None:
        self.counts, self.size, self.values = counts, size, values
        self.floor = 0.0 if support_of(size, values)[0] >= 0 else -np.inf

    def log_density(self, x: Floats) -> Floats:
        """For sorted values. Then come its derivatives in x, in the count's arguments and in the size's."""
        found = np.full((2 + len(self.counts.values) + len(self.values), len(x)), np.nan)
        found[0] = -np.inf
        plain, with_slopes = _sum_density(self.size)
        if self.size.log_mass:
            possible = np.flatnonzero((x >= 0) & (x % 1 == 0))
        else:
            x = np.where(x == 0, np.finfo(float).tiny ** 0.5, x)  # the limit from above
            possible = np.flatnonzero(x > self.floor)

        def log_of(x: Floats, n: Floats) -> Floats:
            return _with_empty_sum(plain(self.values, [x], [n])[0], n, x == 0)

        for part, n in self._blocks(x, possible, log_of):
            if n is None:
                found[0, part] = np.nan
                continue
            weights, count_slopes = self.counts(n)
            logs, *slopes = with_slopes(self.values, [x[part, None]], [n])
            if n[0] == 0:
                slopes = [np.where(n == 0, 0.0, slope) for slope in slopes]
            logs = _with_empty_sum(logs, n, x[part, None] == 0)
            found[:, part] = log_sum(weights + logs, [slopes[0], *count_slopes, *slopes[1:]])
        return found

    def tails(self, x: Floats) -> Floats:
        """P(X ≤ x) and P(X > x), for sorted values."""
        found = np.array([np.zeros(len(x)), x < self.floor])
        x = np.floor(x) if self.size.log_mass else x
        for side in (0, 1):

            def log_of(x: Floats, n: Floats, side: int = side) -> Floats:
                name, summed, shift = SUMS[self.size.name](n, *self.values)
                tail = (FAMILIES[name].tails or _TAILS[name])(x - shift, *summed)[side]
                return _with_empty_sum(np.log(np.where(x - shift < self.floor, side, tail)), n, side == 0)

            for part, n in self._blocks(x, np.flatnonzero(x >= self.floor), log_of):
                found[side, part] = (
                    np.nan if n is None else np.exp(self.counts(n)[0] + log_of(x[part, None], n)).sum(1)
                )
        return found

    def _blocks(
        self, x: Floats, which: Any, log_of: Callable[[Floats, Floats], Floats]
    ) -> Iterator[tuple[Any, Floats | None]]:
        """Neighbouring values with the counts that matter to them; None where those are too many."""
        if not len(which):
            return
        counts, own = self.counts, x[which]
        probes = np.unique([*np.linspace(0, len(own) - 1, _PROBES).astype(int), np.abs(own).argmin()])
        logs = counts.on_ladder + log_of(own[probes, None], counts.ladder)
        possible = np.isfinite(logs.max(1))
        if not possible.any() and len(probes) == len(own):
            return
        first, last = counts.span(logs[possible]) if possible.any() else (0, np.inf)
        terms = last - first + 1
        if len(own) > 1 and (terms * len(own) > _BLOCK or (not possible.all() and len(probes) < len(own))):
            for half in np.array_split(which, 2):
                yield from self._blocks(x, half, log_of)
        else:
            yield which, np.arange(first, last + 1) if terms <= MOST_TERMS else None


def _with_empty_sum(logs: Floats, n: Floats, holds: Any) -> Floats:
    """A sum of no sizes is 0, and a term whose formula fails is one that cannot happen."""
    return np.where(n == 0, np.where(holds, 0.0, -np.inf), np.where(logs < np.inf, logs, -np.inf))
