"""Values of the parameters that a fit leaves possible, as draws over which a prediction is averaged."""

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.inference.likelihood import Objective, logliks_at
from glrsim.inference.mixtures import Mixture
from glrsim.inference.tempering import tempered
from glrsim.numerics.box import Box
from glrsim.streams import Stream

FEWEST_WEIGHED = 256  # draws; fewer are better spent on matching the mean and the covariance
MOST_WEIGHED = 30  # parameters
ROWS_FOR_NORMAL = 200  # for each parameter, with which the normal approximation serves
_CLEAR = 0.4  # a standard error under this share of the way to a limit leaves the estimate clear of it


class Coordinates:
    """The logarithm or the log-odds of a parameter that is clear of its limits, and any other as it is.

    A likelihood is nearer to normal in these. Flat in them, it gives a regression its exact t interval.
    """

    def __init__(self, box: Box, estimate: Floats, errors: Floats) -> None:
        low, high = box.limits
        self.low = np.where(estimate > low, np.maximum(low, box.low), box.low)
        self.high = np.where(estimate < high, np.minimum(high, box.high), box.high)
        is_clear = errors < _CLEAR * np.minimum(estimate - self.low, self.high - estimate)
        self.has_low, self.has_high = is_clear & np.isfinite(self.low), is_clear & np.isfinite(self.high)
        below, above = (
            np.where(self.has_low, estimate - self.low, 1),
            np.where(self.has_high, self.high - estimate, 1),
        )
        self.is_plain = ~(self.has_low | self.has_high)
        self.centre = np.where(self.is_plain, estimate, np.log(below / above))
        self.slopes = np.where(self.is_plain, 1, self.has_low / below + self.has_high / above)

    def parameters(self, points: Floats) -> Floats:
        between = self.low + (self.high - self.low) * special.expit(points)
        one_sided = np.where(self.has_low, self.low + np.exp(points), self.high - np.exp(-points))
        return np.where(self.is_plain, points, np.where(self.has_low & self.has_high, between, one_sided))

    def reflected(self, theta: Floats) -> Floats:
        theta = np.where(theta < self.low, 2 * self.low - theta, theta)
        return np.clip(np.where(theta > self.high, 2 * self.high - theta, theta), self.low, self.high)


@np.errstate(all="ignore")
def parameter_draws(
    estimate: Floats,
    covariance: Floats,
    box: Box,
    count: int,
    stream: Stream,
    objective: Objective | None,
    weighs: bool,
) -> Floats:
    """(count, P), for an even count. A parameter without a standard error stays at its estimate.

    With an `objective` they avoid what is impossible, and if it `weighs` they follow its whole shape.
    """
    errors, generator = np.sqrt(np.diag(covariance)), stream.generator()
    if not len(moving := np.flatnonzero(errors > 0)):
        return np.tile(estimate, (count, 1))
    space, own = Coordinates(box, estimate, errors), np.ix_(moving, moving)
    cosines = (covariance / np.outer(errors, errors))[own] + 1e-12 * np.eye(len(moving))
    root = (errors * space.slopes)[moving, None] * np.linalg.cholesky(cosines)

    def parameters(points: Floats) -> Floats:
        whole = np.tile(space.centre, (len(points), 1))
        whole[:, moving] = points
        return np.where(errors > 0, space.parameters(whole), estimate)

    def loglik(draws: Floats) -> Floats:
        assert objective
        inside = np.min([draws - space.low, space.high - draws], (0, 2)) >= 0
        found = np.full(len(draws), -np.inf)
        found[inside] = logliks_at(objective, draws[inside])
        return found

    if objective and weighs and count >= FEWEST_WEIGHED and len(moving) <= MOST_WEIGHED:
        first = Mixture.single(space.centre[moving], root)
        return parameters(tempered(lambda points: loglik(parameters(points)), first, count, stream))
    half = generator.normal(size=(count // 2, len(moving)))
    if len(half) >= len(moving):  # so that the draws have the covariance exactly
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    draws = space.reflected(parameters(space.centre[moving] + np.vstack([half, -half]) @ root.T))
    is_possible = np.isfinite(loglik(draws)) if objective else np.ones(count, bool)
    return np.resize(draws[is_possible] if is_possible.any() else estimate, draws.shape)
