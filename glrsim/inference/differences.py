"""Scores by central differences, for parameters in which a simulated density jumps."""

import numpy as np

from glrsim.arrays import Bools, Floats, with_entry
from glrsim.inference.likelihood import Objective, RowEstimates, variance_of_mean
from glrsim.numerics.box import Box

_ATTEMPTS = 30
_FIRST_STEP = 0.01  # of the parameter's size
_MOST_GROWTH = 10  # of a step in one attempt; a thousandfold in all


class Differenced:
    """An objective whose rough parameters' scores are secants, on common random numbers.

    They reach `width` standard errors to each side. `steps` remembers how far that is, and may be shared.
    """

    def __init__(
        self, objective: Objective, rough: Bools, box: Box, width: float, steps: dict[int, float]
    ) -> None:
        self.objective, self.rough, self.low, self.high = objective, rough, box.low, box.high
        self.width, self.steps = width, steps

    def __call__(self, theta: Floats, gradient: bool = True) -> RowEstimates:
        centre = self.objective(theta, gradient and not self.rough.all())
        if not gradient:
            return centre
        scores = np.full((len(centre.log_density), len(theta)), np.nan)
        noise = np.zeros((len(centre.density_noise), *scores.shape))
        if not self.rough.all():
            scores[:], noise[:] = centre.scores, centre.score_noise
        if np.isfinite(centre.loglik):
            for index in np.flatnonzero(self.rough).tolist():
                scores[:, index], noise[:, :, index] = self._secant(theta, index, centre)
        return RowEstimates(centre.log_density, scores, centre.density_noise, noise, weights=centre.weights)

    def _secant(self, theta: Floats, index: int, centre: RowEstimates) -> tuple[Floats, Floats]:
        """Adjusts the step until it is near `width` standard errors, and remembers it."""
        step = self.steps.get(index, _FIRST_STEP * (abs(theta[index]) or 1.0))
        ceiling = min((self.high[index] - self.low[index]) / 2, _MOST_GROWTH**3 * step)
        for _ in range(_ATTEMPTS):
            room = min(theta[index] - self.low[index], self.high[index] - theta[index])
            reach = min(step, max(room, step / 4))  # stay symmetric near a bound, if that leaves a step
            (left, below), (right, above) = (
                self._side(theta, index, side, centre) for side in (-reach, reach)
            )
            if left == right:
                ceiling = step = step / 4
                continue
            scores = (above.log_density - below.log_density) / (right - left)
            noise = (above.density_noise - below.density_noise) / (right - left)
            squares = (scores**2 - variance_of_mean(noise)) / (
                1 if centre.weights is None else centre.weights
            )
            information = max(float(squares.sum()), 1e-300)
            wanted = min(self.width / information**0.5, _MOST_GROWTH * step, ceiling)
            if step / 2 < wanted < step * 2:
                self.steps[index] = step
                return scores, noise
            ceiling = min(ceiling, step / 2) if wanted < step else ceiling
            step = wanted
        return np.full_like(centre.log_density, np.nan), centre.density_noise

    def _side(
        self, theta: Floats, index: int, shift: float, centre: RowEstimates
    ) -> tuple[float, RowEstimates]:
        """The point on one side, or the centre if the data are impossible there."""
        moved = with_entry(theta, index, np.clip(theta[index] + shift, self.low[index], self.high[index]))
        estimates = self.objective(moved, False)
        return (moved[index], estimates) if np.isfinite(estimates.loglik) else (theta[index], centre)
