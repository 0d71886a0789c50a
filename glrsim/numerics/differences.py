"""Finite differences for any kind of model: their error, and the choice of a step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.errors import NotApplicableError

BIAS_PER_ERROR = 0.25  # at which a 95% interval still covers 94%
FINER = 0.25  # of a step: the next one that a run takes, so as to measure the bias
ONE_SIDED = "For the derivative from the right, use {name: fd, scheme: forward}."

_KEPT_ERROR = 0.9  # a smaller step has less error than this only if it saw too few changes
_DOUBT = 3  # standard errors, beyond which a gap is clear
_SETTLED = 1e-3  # of an estimate: a smaller gap shows no trend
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


@dataclass(frozen=True)
class NestedStencil(Stencil):
    """A second derivative: the stencil applied again in the parameter `inner`, at `ratio` times the step."""

    inner: int
    ratio: float

    def points(self, values: Floats, index: int, step: float) -> list[Floats]:
        outer = Stencil.points(self, values, index, step)
        return [x for each in outer for x in Stencil.points(self, each, self.inner, self.ratio * step)]

    def apply(self, outputs: Floats, step: float) -> Floats:
        firsts = [Stencil.apply(self, x, self.ratio * step) for x in np.split(outputs, len(self.offsets))]
        return Stencil.apply(self, np.array(firsts), step)


STENCILS = {
    "forward": Stencil((0, 1), (-1, 1), 1),
    "central": Stencil((-0.5, 0.5), (-1, 1), 2),
    "second_order": Stencil((0, 1, 2), (-1.5, 2, -0.5), 2),
}


def least_error(estimates: Floats, errors: Floats, is_dominated: Bools) -> tuple[int, float]:
    """Of differences with shrinking steps, the one with the least error, and its bias (after Lepski 1990).

    A bias is what noise does not explain of the gap to a smaller step, and at least the sum of a geometric
    series that goes on from the gap before. If the last gaps do not shrink, the bias is infinite.
    """
    is_usable = ~is_dominated[1:] & (errors[1:] >= _KEPT_ERROR * errors[:-1])
    count = 1 + int(is_usable.cumprod().sum())
    gaps = np.abs(estimates[:count] - estimates[:count, None])
    # The samples that a smaller step changes are among those that a larger one does, so variances subtract.
    noise = np.sqrt(np.abs(errors[:count] ** 2 - errors[:count, None] ** 2))
    # The noise of steps further apart is far larger, so only a clear gap to one of those counts.
    are_neighbours = np.abs(np.arange(count) - np.arange(count)[:, None]) == 1
    unexplained = np.maximum(gaps - np.where(are_neighbours, 1, _DOUBT) * noise, 0)
    ratios = np.full(count - 1, FINER)
    if count > 2 and gaps[-1, -2] > _DOUBT * noise[-1, -2] + _SETTLED * abs(estimates[count - 1]):
        if gaps[-1, -2] >= gaps[-2, -3]:
            return count - 1, math.inf
        ratios[-1] = max(gaps[-1, -2] / gaps[-2, -3], FINER)
    biases = np.maximum(
        np.triu(unexplained).max(1), np.r_[0, unexplained.diagonal(1) * ratios / (1 - ratios)]
    )
    best = int(np.hypot(errors[:count], biases).argmin())
    # A smaller step whose error has not collapsed sees as much, and must not tell another story.
    is_telling = ~is_dominated[count:] & (errors[count:] > errors[best])
    if (np.abs(estimates[count:] - estimates[best]) > 2 * _DOUBT * errors[count:])[is_telling].any():
        return best, math.inf
    return best, float(biases[best])


# For each point a pilot's outputs, (points, n), on common numbers; None where the model is undefined.
Outputs = Callable[[list[Floats]], Floats | None]

_WIDEST = 0.4  # of the parameter's size
_FEWEST_CHANGES = 30  # samples that a step changes, for their mean and variance to say anything
_ROUNDING = 1e-14  # of an output
_EXACT_SHARE = 1e-9  # of the estimate: the bias allowed where it has no variance
_BIAS_MARGIN = 2  # standard errors that are added to a measured bias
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
        """The largest step whose bias is at most a quarter of the error (Dorsman and Mandjes 2017, VII.1).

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
    measured = size + _BIAS_MARGIN * noise
    return measured if size - _CONTRADICTION * noise > extrapolated else min(extrapolated, measured)
