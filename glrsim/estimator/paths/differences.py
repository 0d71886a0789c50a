"""The choice of a finite difference's step (Dorsman and Mandjes 2017, VII.1)."""

import math

import numpy as np

from glrsim.arrays import Floats
from glrsim.derive.paths.track import mean_track
from glrsim.errors import NotApplicableError, RunError
from glrsim.estimator.paths.pilot import pilot_rows
from glrsim.estimator.paths.walk import Pass
from glrsim.model.path import StagedPath
from glrsim.sampling.differences import BIAS_PER_ERROR, ErrorModel, Stencil

_LADDER = 0.4 * 0.5 ** np.arange(22)  # steps, as shares of the parameter's size
_FEWEST_CHANGES = 30
_ROUNDING = 1e-14


def pilot_step(
    path: StagedPath, values: Floats, index: int, stencil: Stencil, common: bool, error: ErrorModel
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
        allowed = max(BIAS_PER_ERROR * error(variance, is_rough), floor)
        if bias > allowed:
            chosen = None
        elif not chosen:  # the limit lies between this step and the one before
            room = (allowed / bias) ** (1 / (stencil.order + 1)) if bias else 1.0
            chosen = min(step * min(room, 2.0), steps[0])
    if not chosen and seen_change and abs(estimates[-1].mean()) > 1.9 * abs(estimates[-2].mean()):
        raise NotApplicableError(f"the mean jumps at this value of '{path.parameters[index]}'")
    # A pilot in which nothing changes says nothing: the event is rare, or the parameter has no effect.
    return float(f"{chosen or (steps[-2] if seen_change else steps[min(3, len(steps) - 1)]):.3g}")


def _ladder(
    path: StagedPath, values: Floats, index: int, stencil: Stencil
) -> tuple[list[float], list[Floats]]:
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
