"""Finds the posterior's modes from many starts, and a normal approximation at each."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from glrsim.arrays import Floats, power_below
from glrsim.inference.ascent import Ascent, Climb, climb
from glrsim.inference.geometry import whitened
from glrsim.inference.mixtures import Mixture
from glrsim.inference.posterior.coordinates import Reference
from glrsim.inference.posterior.population import MOST_TEMPERED
from glrsim.inference.posterior.target import Target
from glrsim.numerics.box import Box
from glrsim.streams import Stream

_SCREENED, _MOST_SCREENED = (32, 256), (2**10, 2**15)  # for a dear likelihood, and for a plain one
# Starts that lead to nothing new, for each mode, and in all: with many unknowns; and if dear, slow or cheap.
_PATIENCE, _MOST_CLIMBS = (1, 3, 10, 10), (8, 16, 20, 120)
_NEIGHBOURS = 4
_NEGLIGIBLE = 15  # in log mass, below the greatest mode's
_SAME_MODE = 1.0  # standard deviations
_PROBE = 0.5  # likewise, over which curvature is measured, so that a kink has some
_ASCENT = Ascent(0.1, 0.1, uses_bfgs=True)
_QUARTILES = 1.35  # standard deviations between a normal law's


@dataclass(frozen=True)
class Mode:
    point: Floats
    height: float
    root: Floats  # of the covariance

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.root)[1])

    def holds(self, point: Floats) -> bool:
        return bool(np.linalg.norm(np.linalg.solve(self.root, point - self.point)) < _SAME_MODE)


def as_mixture(modes: Sequence[Mode]) -> Mixture:
    """A small mode gets more than its mass, as that is only a guess."""
    kept = weighty(modes)
    shares = special.softmax([each.log_mass for each in kept]) + 0.2 / len(kept)
    return Mixture(
        shares / shares.sum(),
        np.array([x.point for x in kept]),
        np.array([np.linalg.qr(x.root.T).R.T for x in kept]),
    )


def weighty(modes: Sequence[Mode]) -> list[Mode]:
    most = max((each.log_mass for each in modes), default=0)
    return [each for each in modes if each.log_mass > most - _NEGLIGIBLE]


class ModeSearch:
    """`points` are possible ones from the reference law, the highest first."""

    def __init__(self, target: Target, reference: Reference, stream: Stream) -> None:
        self.target, self.reference, size, is_plain = target, reference, target.space.size, target.is_plain
        self.effort, self.points, self.heights = (
            (1 + is_plain + target.is_cheap) * (size <= MOST_TEMPERED),
            np.empty((0, size)),
            np.empty(0),
        )
        spread = reference.draws(_SCREENED[1], stream.child("spread"))
        self.widths = (
            np.nan_to_num(np.subtract(*np.nanpercentile(spread, [75, 25], 0)) / _QUARTILES, nan=1.0) + 1e-100
        )
        self.tried = np.where(np.isfinite(reference.start), reference.start, np.nanmedian(spread, 0))
        new, self.screened = np.vstack([self.tried, spread[: _SCREENED[is_plain]]]), 0
        while len(self.points) < _NEIGHBOURS and self.screened < _MOST_SCREENED[is_plain]:
            heights, self.screened = target(new), self.screened + len(new)
            self.points, self.heights = (
                np.concatenate([x, y[heights > -np.inf]])
                for x, y in ((self.points, new), (self.heights, heights))
            )
            new = reference.draws(power_below(self.screened), stream.child(self.screened))
        self.points, self.heights = self.points[order := np.argsort(-self.heights)], self.heights[order]
        self.objective = target.to_climb(np.diag(np.where(target.space.is_flat, 1e-8, 1) / self.widths))
        self.box = Box(
            tuple(map(str, target.space.z)), self.tried, np.full(size, -np.inf), np.full(size, np.inf)
        )

    def modes(self, given: Iterable[Floats], twin: Callable[[Floats], Floats | None]) -> list[Mode]:
        """From the `given` starts, and then until more starts stop finding more modes."""
        found, idle, starts = list[Mode](), 0, deque([self.tried, *given, *self._starts()])
        for _ in range(_MOST_CLIMBS[self.effort]):
            if not starts or (found and idle > _PATIENCE[self.effort] * len(weighty(found))):
                break
            if (mode := self.mode_from(starts.popleft(), found)) is None:
                idle += 1
                continue
            found.append(mode)
            idle = 0 if any(each is mode for each in weighty(found)) else idle + 1
            starts.extendleft([other] if (other := twin(mode.point)) is not None else [])
        return sorted(found, key=lambda each: -each.log_mass)

    def _starts(self) -> Floats:
        """First those that are higher than their neighbours (Törn and Viitanen 1992)."""
        scores = self.points[: _SCREENED[1]].argsort(0).argsort(0).astype(float)
        distances = np.square(scores).sum(1) - 2 * scores @ scores.T
        is_peak = np.argsort(distances)[:, : 1 + _NEIGHBOURS].min(1, initial=len(scores)) >= np.arange(
            len(scores)
        )
        return self.points[np.argsort(~is_peak, kind="stable")]

    def mode_from(self, start: Floats, known: Sequence[Mode] = (), held: int | None = None) -> Mode | None:
        """None if the start is impossible, or leads to a known mode."""
        box = self.box if held is None else self.box.holding(held, start[held])
        if (
            not np.isfinite(start).all()
            or not (end := climb(self.objective, box, start, _ASCENT)).estimates.usable
        ):
            return None
        if any(each.holds(end.theta) for each in known):
            return None
        mode = Mode(end.theta, end.loglik, self._root(end, held))
        return None if any(mode.holds(x.point) and x.height > mode.height - 0.5 for x in known) else mode

    def _root(self, end: Climb, held: int | None) -> Floats:
        """From differences of the slopes, and again along the axes that these give if they are far off."""
        is_free = np.arange(len(end.theta)) != held
        directions, flat = whitened(end.estimates, is_free)
        directions = np.hstack([directions, flat])
        if directions.shape[1] < is_free.sum():
            directions = np.diag(self.widths)[:, is_free]
        for _ in range(3 * bool(is_free.any())):
            steps = _PROBE * directions.T
            heights, slopes = self.target.with_slopes(end.theta + np.vstack([steps, -steps]))
            is_seen = (np.isfinite(heights) & np.isfinite(slopes).all(1)).reshape(2, -1, 1)
            up, down = np.where(is_seen, slopes.reshape(2, len(steps), -1), end.estimates.score)
            bends = np.where(
                is_seen.any(0), (down - up) @ directions / _PROBE / is_seen.sum(0), 100 * np.eye(len(steps))
            )
            values, vectors = np.linalg.eigh(np.nan_to_num(bends + bends.T).clip(-1e100, 1e100) / 2)
            directions = directions @ vectors / np.sqrt(values := np.clip(np.abs(values), 1e-2, 1e4))
            if np.abs(np.log(values)).max() < np.log(8):
                break
        return directions if held is None else np.column_stack([directions, ~is_free])
