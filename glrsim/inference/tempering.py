"""Sequential Monte Carlo from a rough normal approximation to a density that is known up to a factor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.numerics.points import systematic
from glrsim.numerics.roots import bisect

_DEGREES = 6  # of the t law that proposes, whose tails are heavier than most likelihoods'
_KEPT_SHARE = 0.5  # of the effective sample size, in one step of the temperature
_MOVES, _MOST_STEPS = 2, 30

LogDensity = Callable[[Floats], Floats]  # from (draws, P)


@dataclass(frozen=True)
class Student:
    """A multivariate t law."""

    centre: Floats
    root: Floats  # lower triangular

    def draws(self, count: int, generator: np.random.Generator) -> Floats:
        """In mirrored pairs."""
        half = generator.normal(size=(count // 2, len(self.centre))) @ self.root.T
        half *= np.sqrt(_DEGREES / generator.chisquare(_DEGREES, (count // 2, 1)))
        return self.centre + np.vstack([half, -half])

    def log_density(self, points: Floats) -> Floats:
        squares = np.square(np.linalg.solve(self.root, (points - self.centre).T)).sum(0)
        return -(_DEGREES + len(self.centre)) / 2 * np.log1p(squares / _DEGREES)


def _weights(gaps: Floats, step: float) -> Floats:
    return special.softmax(np.where(gaps > -np.inf, step * gaps, -np.inf))


@np.errstate(all="ignore")
def tempered(target: LogDensity, first: Student, count: int, generator: np.random.Generator) -> Floats:
    """Equally weighted draws, through first^(1 − β) target^β (Del Moral, Doucet and Jasra 2006).

    Where the first law is near the target, this is importance sampling. Raises RunError.
    """
    points, heat = first.draws(count, generator), 0.0
    gaps = target(points) - first.log_density(points)
    for _ in range(_MOST_STEPS * bool(np.isfinite(gaps).any())):

        def is_too_far(step: Floats, gaps: Floats = gaps) -> bool:
            return bool(
                1 / np.square(_weights(gaps, float(step))).sum() < _KEPT_SHARE * np.isfinite(gaps).sum()
            )

        step = float(bisect(is_too_far, 0.0, 1 - heat, 20)[1]) if is_too_far(np.array(1 - heat)) else 1 - heat
        kept = systematic(_weights(gaps, step), count, generator.random())
        points, gaps = points[kept], gaps[kept]
        if step == 1 - heat:
            return points
        heat += step
        for _ in range(_MOVES):  # by independent proposals from a law that is fitted to the points
            spread: Any = np.atleast_2d(np.cov(points.T)) + 1e-9 * first.root @ first.root.T
            fitted = Student(points.mean(0), np.linalg.cholesky(spread))
            new = generator.permutation(fitted.draws(count, generator))
            new_gaps = target(new) - first.log_density(new)
            heights = [
                heat * y + first.log_density(x) - fitted.log_density(x)
                for x, y in ((new, new_gaps), (points, gaps))
            ]
            moves = np.log(generator.random(count)) < heights[0] - heights[1]
            points, gaps = np.where(moves[:, None], new, points), np.where(moves, new_gaps, gaps)
    raise RunError("the likelihood is too far from its normal approximation to draw from.")
