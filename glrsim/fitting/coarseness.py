"""Notices data that are fitted as exact, but look rounded."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.model.process import Process, standardised

_COARSE = 0.25  # of the spread, or of a standard error
_FEWEST_VALUES = 10  # beside the commonest, which may be an atom; fewer could be round by chance
_OFF_GRID = 1e-3  # of a step
_DIVISORS = (1, 2, 3)  # in a small sample, no two values need be neighbours on the grid


def grid_warnings(model: Process, data: Dataset) -> list[str]:
    """One for each continuous output whose values lie on a grid that is coarse enough to move a fit.

    Rounding to a step h adds h²/12 to the variance (Sheppard 1897), so h²/(24 σ²) to log σ, whose
    standard error is 1/√(2n).
    """
    warnings = []
    for k, values in enumerate(data.values):
        exact = ~np.isnan(values)
        weights = np.ones(exact.sum()) if data.weights is None else data.weights[exact]
        distinct, where = np.unique(values[exact], return_inverse=True)
        if weights.sum() - np.bincount(where, weights).max(initial=0) < _FEWEST_VALUES:
            continue
        if (step := _grid_step(distinct)) is None:
            continue
        spread = _spread(model, data, values, weights)
        is_fine = step < _COARSE * spread and step**2 * np.sqrt(2 * weights.sum()) < 24 * _COARSE * spread**2
        if is_fine or not _is_continuous(model, k):
            continue
        shown = f"{step:.10g}"
        remedy = f"add 'rounded: {shown}' to 'data' (or {{down: {shown}}}, or {{up: {shown}}})"
        if not _is_whole(distinct / step):
            remedy = "give each row's interval under 'between', as 'rounded' is for multiples of a step"
        elif model.outputs[1:]:
            remedy += ", in a list with one entry for each output"
        warnings.append(
            f"the values{f' of output {k + 1}' * (len(model.outputs) > 1)} lie on a grid with steps of "
            f"{step:.4g}, which is coarse beside their spread, and the fit takes them as exact. If they were "
            f"rounded, {remedy}."
        )
    return warnings


def _is_whole(steps: Floats) -> bool:
    return bool((np.abs(steps - np.round(steps)) <= _OFF_GRID).all())


def _grid_step(distinct: Floats) -> float | None:
    gaps, span = np.diff(distinct), np.ptp(distinct)
    gaps = gaps[gaps > 1e-12 * np.abs(distinct).max()]
    for divisor in _DIVISORS if len(gaps) else ():
        step = span / np.round(span * divisor / gaps.min())
        if _is_whole((distinct - distinct[0]) / step):
            return float(step)
    return None


def _spread(model: Process, data: Dataset, values: Floats, weights: Floats) -> float:
    """About a line in the covariates and the previous value, and robust to a heavy tail."""
    exact, known = ~np.isnan(values), [np.ones(len(data)), *data.covariates.values()]
    if model.is_recursive:
        known.append(previous := np.where(exact, values, np.nanmean(values)))
        previous[data.pairs[1]] = previous[data.pairs[0]]
    design, root = np.transpose(known)[exact], np.sqrt(weights)
    line = np.linalg.lstsq(design * root[:, None], values[exact] * root, rcond=None)[0]
    return float(np.sqrt(np.pi / 2) * np.average(np.abs(values[exact] - design @ line), weights=weights))


def _is_continuous(model: Process, component: int) -> bool:
    """Whether the output moves smoothly with an input that has a density."""
    inputs = model.transition.inputs
    output = standardised(model.transition.outputs[component], inputs)
    inputs = tuple(each for each in inputs if (each.law, *each.law.parts)[-1].is_continuous)
    return any(output.diff(each.standard) != 0 for each in inputs)
