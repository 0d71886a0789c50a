"""Scores by central differences, for parameters in which a simulated density jumps."""

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.likelihood.base import Objective, RowEstimates

# In standard errors. Wide enough to span many small jumps; the bias, a sixth of its square times the
# likelihood's skewness, stays well under 1% of a standard error.
STEP = 0.2
_ATTEMPTS = 30


class Differenced:
    """A surface whose rough parameters' scores are secants, on common random numbers."""

    def __init__(self, surface: Objective, rough: Bools, low: Floats, high: Floats) -> None:
        self.surface, self.rough, self.low, self.high = surface, rough, low, high
        self.steps: dict[int, float] = {}

    def __call__(self, theta: Floats, gradient: bool = True) -> RowEstimates:
        centre = self.surface(theta, gradient and not self.rough.all())
        if not gradient:
            return centre
        scores = np.full((len(centre.log_density), len(theta)), np.nan)
        noise = np.zeros((len(centre.density_noise), *scores.shape))
        if not self.rough.all():
            scores[:], noise[:] = centre.scores, centre.score_noise
        if np.isfinite(centre.loglik):
            for index in np.flatnonzero(self.rough).tolist():
                scores[:, index], noise[:, :, index] = self._secant(theta, index, centre)
        return RowEstimates(centre.log_density, scores, centre.density_noise, noise)

    def _secant(self, theta: Floats, index: int, centre: RowEstimates) -> tuple[Floats, Floats]:
        """Adjusts the step until it is near STEP standard errors, and remembers it."""
        step = self.steps.get(index, 0.01 * (abs(theta[index]) or 1.0))
        ceiling = min((self.high[index] - self.low[index]) / 2, 1e3 * step)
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
            wanted = min(STEP / max(float(np.linalg.norm(scores)), 1e-300), 10 * step, ceiling)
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
        moved = theta.copy()
        moved[index] = np.clip(theta[index] + shift, self.low[index], self.high[index])
        estimates = self.surface(moved, False)
        return (moved[index], estimates) if np.isfinite(estimates.loglik) else (theta[index], centre)
