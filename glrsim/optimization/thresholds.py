"""Quantiles and shortfalls from means, for any model whose means can be differentiated across a jump.

With a threshold q as one more parameter, F = mean(x <= q) and S = mean(max(x - q, 0)). The quantile solves
F = p, and its derivative is −(∂F/∂θ) / (∂F/∂q). The shortfall is q + S / (1 − p), and its derivative is
(∂S/∂θ) / (1 − p), as that sum is stationary in q. Where q is an atom, it is the mixture of the two sides
whose F is p (Rockafellar and Uryasev 2002).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import RunError

_USUAL_PASSES = 4  # of the search for a threshold, from where the last point left it
_MOST_PASSES = 120
_ATOM_WIDTH = 1e-6  # of the first bracket: a cdf that passes its level within this has jumped
_CLOSENESS = 0.5  # in standard errors of F; what is left is corrected to first order


@dataclass(frozen=True)
class Threshold:
    text: str
    level: float
    start: float
    row: int  # of F among the response's statistics


@dataclass(frozen=True)
class ThresholdLayout:
    """How a response's rows give the goals' statistics. The thresholds are its last parameters and `wrt`."""

    entries: tuple[Threshold, ...] = ()
    # For each statistic: the row of its mean or of its S, if it has one, and likewise its threshold.
    sources: tuple[tuple[int | None, int | None], ...] = ()

    @property
    def passes(self) -> int:
        return _USUAL_PASSES if self.entries else 1


@dataclass
class Bracket:
    """The search for one threshold: Newton's steps while they stay between what is known."""

    at: float
    reach: float  # of a step into the unknown
    ends: list[float] = field(default_factory=lambda: [-math.inf, math.inf])
    first_width: float = math.inf
    steps: int = 0
    is_atom: bool = False

    def move(self, excess: float, density: float) -> bool:
        """`excess` is F − p. False if F jumps over p here."""
        self.ends[excess > 0] = self.at
        (low, high), self.steps = self.ends, self.steps + 1
        newton = -excess / density if density > 0 else -math.copysign(math.inf, excess)
        if math.isinf(high - low):
            self.at += min(max(newton * max(self.steps - 2, 1), -self.reach), self.reach)
            self.reach *= 2
            return True
        self.first_width = high - low if math.isinf(self.first_width) else self.first_width
        trusts_newton = low < self.at + newton < high and self.steps < 2 * _USUAL_PASSES
        self.at = self.at + newton if trusts_newton else (low + high) / 2
        return high - low > _ATOM_WIDTH * self.first_width


class ThresholdSearch:
    """Remembers each threshold, as the next point is usually near the last."""

    def __init__(self, thresholds: ThresholdLayout) -> None:
        self.thresholds, self.last = thresholds, [each.start for each in thresholds.entries]

    def estimate(self, means: Callable[[Floats], Floats], values: Floats, paths: int) -> Floats:
        """(groups, statistics, 1 + wrt), without the thresholds among `wrt`. Raises RunError."""
        entries = self.thresholds.entries
        brackets = [Bracket(q, (abs(q) or 1.0) / 2) for q in self.last]
        sides: list[dict[bool, Floats]] = [{} for _ in entries]  # the last means with F below p, and above it
        for _ in range(_MOST_PASSES):
            found = means(np.concatenate([values, [each.at for each in brackets]]))
            width = found.shape[2] - len(entries)
            if not np.isfinite(found).all():
                raise RunError("some paths give a value or a derivative that is not finite.")
            for entry, own in zip(entries, sides, strict=True):
                own[bool(found[:, entry.row, 0].mean() > entry.level)] = found
            settled = [
                _settle(entry, bracket, found[:, entry.row, 0], found[:, entry.row, width + k].mean(), paths)
                for k, (entry, bracket) in enumerate(zip(entries, brackets, strict=True))
            ]
            if all(settled):
                self.last = [each.at for each in brackets]
                return np.stack(
                    [
                        self._at_atom(sides[k], row, k)
                        if k is not None and brackets[k].is_atom
                        else self._statistic(found, row, k)
                        for row, k in self.thresholds.sources
                    ],
                    1,
                )
        raise RunError(f"no value was found for the quantile of {entries[settled.index(False)].text}.")

    def _at_atom(self, sides: dict[bool, Floats], row: int | None, index: int) -> Floats:
        entry, at = self.thresholds.entries[index], self.last[index]
        if row is None:
            raise RunError(
                f"the {entry.level:g} quantile of {entry.text} lies at {at:.3g}, which has a probability of "
                "its own or none around it, so it has no derivative. Use its shortfall, or constrain a "
                f"probability, as in mean(({entry.text}) <= 3) >= {entry.level:g}."
            )
        below, above = (sides[each][:, :, : -len(self.last)] for each in (False, True))
        low, high = below[:, entry.row, 0].mean(), above[:, entry.row, 0].mean()
        share = (entry.level - low) / (high - low)
        found = ((1 - share) * below[:, row] + share * above[:, row]) / (1 - entry.level)
        found[:, 0] += at
        return found

    def _statistic(self, found: Floats, row: int | None, index: int | None) -> Floats:
        """Each group's departure from the pooled estimate is linearised."""
        width = found.shape[2] - len(self.last)
        if index is None:
            return found[:, row, :width]
        entry, at = self.thresholds.entries[index], self.last[index]
        cdf, slopes = found[:, entry.row, :1], found[:, entry.row, 1:width]
        densities = found[:, entry.row, width + index, None]
        density, slope = densities.mean(), slopes.mean(0)
        shift = (entry.level - cdf) / density
        if row is None:
            return np.hstack([at + shift, (slope * (densities / density - 1) - slopes) / density])
        excess = found[:, row, :width] / (1 - entry.level)
        return np.hstack([at + excess[:, :1], excess[:, 1:] + slope * shift / (1 - entry.level)])


def _settle(entry: Threshold, bracket: Bracket, cdfs: Floats, density: float, paths: int) -> bool:
    """Whether the threshold is close enough. If not, it is moved."""
    excess = float(cdfs.mean()) - entry.level
    if density > 0 and abs(excess) <= max(_CLOSENESS * cdfs.std(ddof=1) / math.sqrt(len(cdfs)), 2 / paths):
        return True
    bracket.is_atom = bracket.is_atom or not bracket.move(excess, density)
    return bracket.is_atom
