"""Standard errors at an estimate, and the reasons to distrust them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from glrsim.arrays import Bools, Floats
from glrsim.config.parameters import Box
from glrsim.errors import listing
from glrsim.fitting.geometry import room_along
from glrsim.likelihood.base import Objective, RowEstimates, variance_of_mean

Errors = Literal["information", "sandwich"]

_NOISE_MARGIN = 9  # a direction's information must be this many times what noise alone would give it
_ROUNDING = 1e-13
_SMALLEST_PROBE = 1e-4


@dataclass(frozen=True)
class Curvature:
    """The observed information, along the directions in which it could be measured."""

    directions: Floats  # (P, K); the information along them is the identity, so each is one standard error
    on_bound: Bools
    unidentified: Bools
    fault: Literal["", "cliff", "not a maximum"] = ""
    relative_error: float = 0.0  # of the information, from simulation

    @property
    def reliable(self) -> Bools:
        return ~(self.on_bound | self.unidentified) & (not self.fault)

    def newton_step(self, estimates: RowEstimates) -> Floats:
        return self.directions @ (self.directions.T @ estimates.score)

    def distance(self, estimates: RowEstimates) -> float:
        """To the maximum, in standard errors."""
        return float(np.linalg.norm(self.directions.T @ estimates.score))

    def noise(self, estimates: RowEstimates) -> float:
        """The simulation error of `distance`."""
        return float(np.sqrt(variance_of_mean(estimates.score_noise.sum(1) @ self.directions).sum()))

    def std_errors(self, estimates: RowEstimates, errors: Errors = "information") -> Floats:
        """From H^-1, or from the sandwich H^-1 (sum of s s') H^-1 over the rows' scores s."""
        factor = self.directions
        if errors == "sandwich":
            factor = self.directions @ (estimates.unit_scores @ self.directions).T
        return np.where(self.reliable, np.linalg.norm(factor, axis=1), np.nan)

    def spread(self, estimates: RowEstimates) -> Floats:
        """The standard error of the Newton step, over the groups of samples."""
        steps = estimates.score_noise.sum(1) @ self.directions @ self.directions.T
        return np.where(self.reliable, np.sqrt(variance_of_mean(steps)), np.nan)


def measure_curvature(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, probe: float = 0.05
) -> Curvature:
    """By central differences of the score, `probe` standard errors to each side."""
    on_bound = box.on_bound(theta)
    if not here.usable:
        return Curvature(np.zeros((len(theta), 0)), on_bound, np.zeros_like(on_bound), "cliff")
    directions, unidentified = _identified_directions(here, ~on_bound)
    # The scores give only a first scale: under a wrong model the curvature can be far from their spread.
    for _ in range(6):
        slopes = [_score_slope(objective, box, theta, direction, probe) for direction in directions.T]
        if any(slope is None for slope in slopes):
            return Curvature(directions[:, :0], on_bound, unidentified, "cliff")
        by_group = (
            -np.reshape(np.array(slopes), (len(slopes), len(here.score_noise), len(theta))) @ directions
        )
        by_group = (by_group.transpose(1, 0, 2) + by_group.transpose(1, 2, 0)) / 2
        values, vectors = np.linalg.eigh(by_group.mean(0))
        whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
        directions = directions @ whitening
        if np.all((np.abs(values) > 0.3) & (np.abs(values) < 10)):
            break
    if np.any(values < 1e-6):
        return Curvature(directions[:, :0], on_bound, unidentified, "not a maximum")
    variances = variance_of_mean(whitening.T @ (by_group - by_group.mean(0)) @ whitening)
    return Curvature(directions, on_bound, unidentified, "", float(np.sqrt(variances.max(initial=0))))


def _identified_directions(here: RowEstimates, among: Bools) -> tuple[Floats, Bools]:
    """Drop directions in which no row's density changes by more than rounding and simulation noise."""
    directions = here.directions(among)
    inert = among & ~directions.any(1)
    if not directions.size:
        return directions, inert
    lengths = np.linalg.norm(here.unit_scores, axis=0)
    noise = (here.score_noise @ directions).reshape(-1, directions.shape[1])
    groups = len(here.score_noise)
    unitless = directions * lengths[:, None]
    floor = (
        _NOISE_MARGIN * noise.T @ noise / max(groups * (groups - 1), 1)
        + 20 * _ROUNDING * unitless.T @ unitless
    )
    shares, vectors = linalg.eigh(floor)
    flat = np.abs(unitless @ vectors[:, shares > 1])
    return directions @ vectors[:, shares <= 1], inert | (flat > 0.05 * flat.max(0)).any(1)


def _score_slope(
    objective: Objective, box: Box, theta: Floats, direction: Floats, probe: float
) -> Floats | None:
    """(G, P): each group's estimate. None if the data become impossible right beside the estimate."""
    ahead, behind = (min(probe, room_along(box, theta, way)) for way in (direction, -direction))
    smallest = _SMALLEST_PROBE * (ahead + behind)
    while ahead + behind > smallest:
        front, back = (objective(box.project(theta + length * direction)) for length in (ahead, -behind))
        if front.usable and back.usable:
            rise = front.score - back.score + (front.score_noise - back.score_noise).sum(1)
            return rise / (ahead + behind)
        ahead, behind = ahead / 8, behind / 8
    return None


def parameter_warnings(
    box: Box, on_bound: Bools, unidentified: Bools, errors: Floats, why_unidentified: str
) -> list[str]:
    names = np.array(box.names)
    warnings = [
        f"the estimate of {name} sits on its bound, so it has no standard error, and those of other "
        "parameters take it as known. Widen the bounds unless they are the model's own."
        for name in names[on_bound]
    ]
    if unidentified.any():
        warnings.append(f"not identified: {listing(names[unidentified])}. {why_unidentified}")
    if (weak := names[2 * errors > box.high - box.low]).size:
        warnings.append(
            f"barely identified: {listing(weak)}. The standard error is over half the bounds' width."
        )
    return warnings


def curvature_warnings(
    curvature: Curvature, objective: Objective, box: Box, theta: Floats, loglik: float
) -> list[str]:
    errors = np.where(curvature.reliable, np.linalg.norm(curvature.directions, axis=1), np.nan)
    why = "Other values fit the data equally well, so there is no standard error. Fix or remove a parameter."
    warnings = parameter_warnings(box, curvature.on_bound, curvature.unidentified, errors, why)
    if curvature.fault == "cliff":
        warnings.append(
            "the likelihood drops to zero right beside the estimate, as when the edge of a support meets "
            "the data. The usual standard errors do not apply there, and none is given."
        )
    elif curvature.fault:
        warnings.append(
            "the log-likelihood does not curve down in every direction here, so the estimate is not "
            "identified or not at a maximum, and has no standard error. Try another start or other bounds."
        )
    elif not _is_nearly_quadratic(curvature, objective, box, theta, loglik):
        warnings.append(
            "the log-likelihood is far from quadratic within one standard error of the estimate, so the "
            "errors and intervals are rough guides only. More data or fewer parameters would help."
        )
    return warnings


def _is_nearly_quadratic(
    curvature: Curvature, objective: Objective, box: Box, theta: Floats, loglik: float
) -> bool:
    """One standard error to either side, a quadratic has dropped by a half on average."""
    for direction in curvature.directions.T:
        if min(room_along(box, theta, direction), room_along(box, theta, -direction)) >= 1:
            drop = loglik - np.mean([objective(theta + way, False).loglik for way in (direction, -direction)])
            if not 0.25 < drop < 1:
                return False
    return True
