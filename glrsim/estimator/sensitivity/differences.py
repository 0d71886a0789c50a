"""Finite differences, and the choice of their step (Dorsman and Mandjes 2017, VII.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError, RunError
from glrsim.estimator.averaging import SCRAMBLES
from glrsim.estimator.sensitivity.path import Path
from glrsim.estimator.sensitivity.pilot import pilot_rows
from glrsim.estimator.sensitivity.walk import Pass, mean_track

_LADDER = 0.4 * 0.5 ** np.arange(22)  # steps, as shares of the parameter's size
_BIAS_PER_ERROR = 0.25  # at which a 95% interval still covers 94%
_FEWEST_CHANGES = 30
_ROUNDING = 1e-14

ErrorModel = Callable[[float, bool], float]  # from the variance per sample, and whether it grows as h shrinks


@dataclass(frozen=True)
class Stencil:
    """D = Σ weight · Z(θ + offset · h) / h, whose bias is of order h^order."""

    offsets: tuple[float, ...]
    weights: tuple[float, ...]
    order: int

    def points(self, values: Floats, index: int, step: float) -> list[Floats]:
        return [values + offset * step * (np.arange(len(values)) == index) for offset in self.offsets]

    def apply(self, outputs: Floats, step: float) -> Floats:
        """`outputs` is (points, n). The weights sum to 0, so equal outputs give exactly 0."""
        terms = (
            weight * (row - outputs[0]) for weight, row in zip(self.weights[1:], outputs[1:], strict=True)
        )
        return sum(terms, np.zeros(1)) / step


STENCILS = {
    "forward": Stencil((0, 1), (-1, 1), 1),
    "central": Stencil((-0.5, 0.5), (-1, 1), 2),
    "second_order": Stencil((0, 1, 2), (-1.5, 2, -0.5), 2),
}


def error_model(samples: int, sobol: bool, target: float | None) -> ErrorModel:
    """The standard error to expect. For Sobol points it is on the low side, which keeps the bias below it."""

    def error(variance: float, is_rough: bool) -> float:
        gain = min(SCRAMBLES / samples, 1.0) ** (0.25 if is_rough else 0.6) if sobol else 1.0
        return target or math.sqrt(variance / samples) * gain

    return error


def pilot_step(
    path: Path, values: Floats, index: int, stencil: Stencil, common: bool, error: ErrorModel
) -> float:
    """The largest step whose bias is at most a quarter of the standard error.

    With independent numbers that step shrinks as R^(-1/6) for R samples, like the one that minimises the mean
    squared error; it is a little smaller, so that the interval keeps its coverage. The bias of a step shows
    in how the estimate changes when it is halved. Where noise hides that, larger steps bound it.
    """
    steps, outputs = _ladder(path, values, index, stencil)
    estimates = [stencil.apply(rows, step) for rows, step in zip(outputs, steps, strict=True)]
    shrink, bias, variance = 0.5**stencil.order, math.inf, 0.0
    chosen, seen_change = None, False
    for step, rows, estimate, halved in zip(steps, outputs, estimates, estimates[1:], strict=False):
        changes = np.count_nonzero(np.abs(halved) * step > _ROUNDING * np.abs(rows[0]))
        is_measured = int(changes) >= (_FEWEST_CHANGES if seen_change else 1)
        seen_change |= is_measured
        bias *= shrink
        if is_measured:
            change = (estimate - halved) / (1 - shrink)
            size, noise = abs(change.mean()), change.std() / math.sqrt(len(change))
            bias = size + 2 * noise if size - 4 * noise > bias else min(bias, size + 2 * noise)
        if not common:
            variance = float(np.square(stencil.weights) @ rows.var(axis=1)) / step**2
        else:  # across a jump it doubles as the step halves, long after the pilot sees no more crossings
            variance = float(estimate.var()) if is_measured else 2 * variance
        is_rough = not is_measured or bool(halved.var() > 1.5 * estimate.var())
        floor = 1e-9 * abs(estimate.mean())  # rounding, where the estimate has no variance
        allowed = max(_BIAS_PER_ERROR * error(variance, is_rough), floor)
        if bias > allowed:
            chosen = None
        elif not chosen:  # the limit lies between this step and the one before
            room = (allowed / bias) ** (1 / (stencil.order + 1)) if bias else 1.0
            chosen = min(step * min(room, 2.0), steps[0])
    if not chosen and seen_change and abs(estimates[-1].mean()) > 1.9 * abs(estimates[-2].mean()):
        raise NotApplicableError(f"the mean jumps at this value of '{path.parameters[index]}'")
    # A pilot in which nothing changes says nothing: the event is rare, or the parameter has no effect.
    return float(f"{chosen or (steps[-2] if seen_change else steps[min(3, len(steps) - 1)]):.3g}")


def _ladder(path: Path, values: Floats, index: int, stencil: Stencil) -> tuple[list[float], list[Floats]]:
    """The steps at which the model is defined, and the (points, n) outputs of each, with common numbers."""
    track, steps, outputs = mean_track(path), [], []
    for step in _LADDER * (abs(values[index]) or 1.0):
        points = stencil.points(values, index, step)
        if any(map(path.outside_domain, points)):
            continue
        try:
            # The pilot's numbers are the same at every step, as long as the same shapes vary.
            rows = pilot_rows(path, [Pass(point, (track,)) for point in points])
        except RunError:
            continue
        if np.isfinite(rows).all():
            steps.append(step)
            outputs.append(rows)
    if len(steps) < 2:
        raise NotApplicableError(
            f"the model is undefined right beside this value of '{path.parameters[index]}'"
        )
    return steps, outputs
