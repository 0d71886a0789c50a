"""The choice of a finite difference's step, for any kind of model (Dorsman and Mandjes 2017, VII.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.numerics.differences import BIAS_PER_ERROR, ErrorModel, Stencil

# For each point a pilot's outputs, (points, n), on common numbers; None where the model is undefined.
Outputs = Callable[[list[Floats]], Floats | None]

_WIDEST = 0.4  # of the parameter's size
_FEWEST_CHANGES = 30  # samples that a step changes, for their mean and variance to say anything
_ROUNDING = 1e-14  # of an output
_EXACT_SHARE = 1e-9  # of the estimate: the bias allowed where it has no variance
_DOUBT = 2  # standard errors that are added to a measured bias
_CONTRADICTION = 4  # standard errors by which a measured bias must exceed the extrapolated one to replace it
_ROUGH_GROWTH = 1.5  # of the variance as the step halves: 1 for a smooth output, and 2 across a jump
_JUMP_GROWTH = 1.9  # of the estimate as the step halves: 2 where the mean itself jumps
_DOUBLING = 0.1  # the share by which a jump's height may differ between steps
_BLIND_HALVING = 3  # a twentieth of the parameter's size, for a pilot that saw no change
_BOTH_SIDES = Stencil((-1, 0, 1), (1, -2, 1), 1)  # the slope from the right, less that from the left
_KINK_STEPS, _KINK_SPREAD = 3, 0.5  # over three quarterings of the step, a smooth mean's gap falls 16-fold


@dataclass(frozen=True)
class StepPilot:
    """Tries a halving series of steps in one parameter."""

    outputs: Outputs
    values: Floats
    index: int
    name: str
    stencil: Stencil
    halvings: int = 22  # down to 1e-7 of the parameter's size, where rounding takes over
    has_jumps: bool = False  # then only the samples that cross one say anything of a step

    def choose(self, error: ErrorModel, unshared: Outputs | None = None) -> float:
        """The largest step whose bias is at most a quarter of the standard error.

        With independent numbers, which `unshared` then uses, that step shrinks as R^(-1/6) for R samples,
        like the one that minimises the mean squared error; it is a little smaller, so that the interval keeps
        its coverage. Raises NotApplicableError with a clause.
        """
        steps, outputs = self._ladder()
        estimates = [self.stencil.apply(rows, step) for rows, step in zip(outputs, steps, strict=True)]
        apart = unshared(self.stencil.points(self.values, self.index, steps[-1])) if unshared else None
        noise = 0.0 if apart is None else float(self.stencil.apply(apart, 1.0).var())
        shrink, bias, variance, chosen, seen_change = 0.5**self.stencil.order, math.inf, 0.0, None, False
        moves = _crossings(estimates) if self.has_jumps else estimates[1:]
        for step, rows, estimate, halved, moved in zip(
            steps, outputs, estimates, estimates[1:], moves, strict=False
        ):
            # An output near 0 may be a difference of terms of the usual size, and rounded as those are.
            sizes = np.abs(rows[0]) + np.median(np.abs(rows[0]))
            changes = np.count_nonzero(np.abs(moved) * step > _ROUNDING * sizes)
            is_measured = int(changes) >= (_FEWEST_CHANGES if seen_change else 1)
            seen_change |= is_measured
            bias *= shrink
            if is_measured:
                bias = _bias_bound((estimate - halved) / (1 - shrink), bias)
            # Across a jump the variance doubles as the step halves, long after the pilot sees no crossings.
            variance = float(estimate.var()) if is_measured else 2 * variance
            is_rough = not is_measured or bool(halved.var() > _ROUGH_GROWTH * estimate.var())
            expected = error(max(variance, noise / step**2), is_rough)
            allowed = max(BIAS_PER_ERROR * expected, _EXACT_SHARE * abs(estimate.mean()))
            if bias > allowed:
                chosen = None
            elif not chosen:  # the limit lies between this step and the one before
                room = (allowed / bias) ** (1 / (self.stencil.order + 1)) if bias else 1.0
                chosen = min(step * min(room, 2.0), steps[0])
        if (
            not chosen
            and seen_change
            and abs(estimates[-1].mean()) > _JUMP_GROWTH * abs(estimates[-2].mean())
        ):
            raise NotApplicableError(f"the mean jumps at this value of '{self.name}'")
        # A pilot in which nothing changes says nothing: the event is rare, or the parameter has no effect.
        return float(f"{chosen or steps[-2 if seen_change else min(_BLIND_HALVING, len(steps) - 1)]:.3g}")

    def one_sided_slopes(self) -> tuple[float, float] | None:
        """The mean's slopes from the left and from the right, if they stay apart as the step shrinks."""
        gaps, slopes = [], []
        for step in self._steps()[::2]:
            rows = self.outputs(_BOTH_SIDES.points(self.values, self.index, step))
            if rows is None or not np.isfinite(rows).all():
                continue
            gap = _BOTH_SIDES.apply(rows, step)
            changes = np.count_nonzero(np.abs(gap) * step > _EXACT_SHARE * np.abs(rows[1]))
            if changes >= _FEWEST_CHANGES and abs(gap.mean()) > _CONTRADICTION * gap.std() / len(gap) ** 0.5:
                gaps.append(gap.mean())
                left, right = np.diff(rows.mean(1)) / step
                slopes.append((float(left), float(right)))
        last = np.array(gaps[-_KINK_STEPS:])
        is_kink = len(last) == _KINK_STEPS and np.ptp(last) < _KINK_SPREAD * abs(last.mean())
        return slopes[-2] if is_kink else None  # the last are noisy

    def _steps(self) -> Floats:
        return _WIDEST * (abs(self.values[self.index]) or 1.0) * 0.5 ** np.arange(self.halvings)

    def _ladder(self) -> tuple[list[float], list[Floats]]:
        """The steps at which the model is defined, and the outputs of each."""
        steps, outputs = [], []
        for step in self._steps():
            rows = self.outputs(self.stencil.points(self.values, self.index, step))
            if rows is not None and np.isfinite(rows).all():
                steps.append(step)
                outputs.append(rows)
        if len(steps) < 2:
            raise NotApplicableError(f"the model is undefined right beside this value of '{self.name}'")
        return steps, outputs


def _crossings(estimates: list[Floats]) -> Floats:
    """For each halving, the change in the samples that cross a jump: theirs alone doubles."""
    changes = np.abs(np.diff(estimates, axis=0))
    is_crossing = np.isclose(changes[1:], 2 * changes[:-1], rtol=_DOUBLING, atol=0)
    return changes * np.vstack([is_crossing, is_crossing[-1:]])


def _bias_bound(change: Floats, extrapolated: float) -> float:
    """A step's bias shows in the `change` as it is halved. Where noise hides that, larger steps bound it."""
    size, noise = abs(change.mean()), change.std() / math.sqrt(len(change))
    measured = size + _DOUBT * noise
    return measured if size - _CONTRADICTION * noise > extrapolated else min(extrapolated, measured)
