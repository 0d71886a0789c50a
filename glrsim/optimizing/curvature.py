"""Second derivatives near an optimum, from differences of the gradient on common random numbers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.optimizing.balance import CLEAR_ERRORS, Balance
from glrsim.optimizing.evaluation import Evaluate, Evaluation, spread

STEP = 0.05  # of a decision's scale, to begin with
_BENT = 0.04  # of the trapezoid rule's error, at which a central difference is off by about 5%
_NOISY = 0.15  # the relative error that makes a step wider
_NARROWINGS, _NARROWER = 6, 4  # how often a step may change, and by what factor
WIDENINGS, _WIDER = 3, 3
_KINK = 1e-3  # of a decision's scale: a gradient that still bends within this step has a jump


@dataclass(frozen=True, eq=False)
class Hessians:
    x: Floats
    hessians: Floats  # (groups, rows, decisions, decisions)
    mixed: Floats  # (groups, rows, decisions, uncertain parameters)
    steps: Floats  # within which the gradient is about linear
    is_kinked: Bools  # where no step was that small
    paths: int

    def serves(self, balance: Balance) -> bool:
        """Whether it was measured near this point, and is clear of its noise."""
        diagonal = np.einsum("r,grdd->gd", balance.weights, self.hessians)
        is_clear = spread(diagonal) <= _NOISY / 3 * abs(diagonal.mean(0))
        return bool(
            (abs(balance.point.x - self.x) <= self.steps / 4).all() and is_clear[balance.is_free].all()
        )


@dataclass(frozen=True)
class _Column:
    step: float
    slopes: Floats  # (groups, rows, decisions + uncertain parameters), differentiated in this decision
    is_bent: bool
    is_faint: bool


def measure_curvature(
    evaluate: Evaluate, balance: Balance, is_small: bool, widenings: int
) -> Hessians | None:
    """None if the model is undefined there. A small sample starts with longer steps."""
    space, x = balance.space, balance.point.x
    if (centre := evaluate(x)) is None:
        return None
    steps, is_kinked = STEP * space.scale(x) * _WIDER**is_small, np.zeros(len(x), dtype=bool)
    found = np.zeros((*centre.slopes.shape, len(x) + centre.input_slopes.shape[2]))
    is_pinned = balance.is_binding.sum() >= balance.is_free.sum()  # so that curvature decides nothing
    for index in np.flatnonzero(~space.is_whole).tolist():
        own = widenings if balance.is_free[index] and not is_pinned else 0
        column = _best_column(evaluate, centre, balance, index, steps[index], own)
        if column is None:
            return None
        found[:, :, index], steps[index] = column.slopes, column.step
        is_kinked[index] = column.is_bent and column.step < _KINK * space.scale(x)[index]
    square = found[..., : len(x)]
    return Hessians(
        x, (square + square.swapaxes(2, 3)) / 2, found[..., len(x) :], steps, is_kinked, centre.paths
    )


def _best_column(
    evaluate: Evaluate, centre: Evaluation, balance: Balance, index: int, step: float, widenings: int
) -> _Column | None:
    """At a step that is long enough to show the curvature, and short enough to keep it constant."""
    measure = partial(_column, evaluate, centre, balance, index)
    best = measure(step)
    if best is None or best.is_bent:
        for _ in range(_NARROWINGS):
            column = measure(step := step / _NARROWER)
            if best and column and column.is_faint and not column.is_bent:
                break
            if (best := column or best) and not best.is_bent:
                break
        return best
    for _ in range(widenings):
        column = measure(_WIDER * best.step) if best.is_faint else None
        if column is None or column.is_bent:
            break
        best = column
    return best


def _column(
    evaluate: Evaluate, centre: Evaluation, balance: Balance, index: int, step: float
) -> _Column | None:
    ends, (low, high) = [], balance.space.limits
    for way in (-1, 1):
        x = centre.x.copy()
        x[index] = np.clip(x[index] + way * step, low[index], high[index])
        if (abs(balance.space.snapped(x) - x) > 1e-6 * step).any():  # beyond a fence
            x = centre.x
        if (end := centre if x[index] == centre.x[index] else evaluate(x)) is None:
            return None
        ends.append(end)
    below, above = (np.concatenate([end.slopes, end.input_slopes], axis=2) for end in ends)
    slopes = (above - below) / ((ends[1].x - ends[0].x)[index] or step)
    own = slopes[:, :, index] @ balance.weights
    pull = abs(balance.weights) @ abs(centre.gradient[:, index])
    is_bent = False
    for end in ends:
        length = (end.x - centre.x)[index]
        trapezoid = length * (end.slopes + centre.slopes)[:, :, index] / 2
        miss = (end.values - centre.values - trapezoid) @ balance.weights
        rounding = 1e-12 * abs(balance.weights) @ abs(centre.value) + 1e-6 * pull * abs(length)
        allowed = _BENT * abs(own.mean()) * length**2 + CLEAR_ERRORS * spread(miss) + rounding
        is_bent |= abs(miss.mean()) > allowed
    return _Column(step, slopes, bool(is_bent), bool(spread(own) >= _NOISY * abs(own.mean())))
