"""The observed information from probes that are too far apart to ignore the likelihood's shape."""

from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.information import Curvature, measure_curvature
from glrsim.inference.likelihood import Objective, RowEstimates, variance_of_mean
from glrsim.numerics.box import Box

_RIDGE = 3  # along a ridge, the parameters move this many times farther together than alone, in squares
_MOST_CORRECTION = 0.5


def probe_curvature(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, probe: float
) -> tuple[Curvature, float]:
    """The curvature, and the largest third derivative, in standard errors, that shows beyond noise.

    Probes at ±h along a bent ridge, l = −u²/2 − (v − c u²)²/2, fall off its crest, and find the information
    1 + 2c²h² instead of 1. They also share a sideways score e = c h², so the excess 2e²/h² is taken off.
    """
    probed: list[tuple[Floats, RowEstimates]] = []

    def recording(theta: Floats, gradient: bool = True) -> RowEstimates:
        probed.append((theta, objective(theta, gradient)))
        return probed[-1][1]

    curvature = measure_curvature(recording, box, theta, here, probe)
    directions, count = curvature.directions, curvature.directions.shape[1]
    if curvature.fault or not count:
        return curvature, 0.0
    whiten, information, skewness = np.linalg.pinv(directions), np.eye(count), 0.0
    last = probed[-2 * count :]
    for (ahead, front), (behind, back) in zip(last[::2], last[1::2], strict=True):
        shift = ahead - theta
        reach = np.linalg.norm(whiten @ shift)
        if not (
            front.usable and back.usable and np.linalg.norm(whiten @ (behind - theta + shift)) < 0.01 * reach
        ):
            continue  # a bound or a cliff made the pair lopsided
        way = whiten @ shift / reach
        shared = ((front.score + back.score) / 2 - here.score) @ directions
        noise = ((front.score_noise + back.score_noise) / 2 - here.score_noise).sum(1) @ directions
        doubt = 2 * np.sqrt(variance_of_mean(noise @ way))
        skewness = max(skewness, 2 * (abs(shared @ way) - doubt) / reach**2)
        if np.square(whiten * shift).sum() > _RIDGE * reach**2:
            across = np.eye(count) - np.outer(way, way)
            sideways = np.square(shared @ across).sum() - variance_of_mean(noise @ across).sum()
            information -= np.clip(2 * sideways / reach**2, 0, _MOST_CORRECTION) * np.outer(way, way)
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, 1 - _MOST_CORRECTION)
    corrected = directions @ vectors / np.sqrt(values)
    return replace(
        curvature, directions=corrected, relative_error=curvature.relative_error / values[0]
    ), skewness
