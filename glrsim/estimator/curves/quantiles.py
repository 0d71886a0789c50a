"""Quantiles and their derivatives, from the curves on a few points around each.

The quantile q solves F(q) = level, and dq/dθ = −(∂F/∂θ) / f at q. The curves are estimated on a narrow
window, so no sample is stored. Errors come from a jackknife over independent groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from glrsim.arrays import Bools, Floats
from glrsim.errors import NotApplicableError, RunError
from glrsim.estimator.curves.base import CDF, DENSITY, Curve, CurveEstimator, Output, integrand
from glrsim.sampling.averaging import Design, average, chunks
from glrsim.sampling.moments import Moments
from glrsim.streams import Stream

JACKKNIFE_GROUPS = 32

_NODES = np.linspace(-1.0, 1.0, 7)
_FIT = np.linalg.pinv(polynomial.polyvander(_NODES, 3))  # values at the nodes -> a cubic's coefficients
_REACH = 5.0  # of a window, in standard errors
_PILOT_SAMPLES, _PILOT_IN_TAIL = 1 << 18, 50
_WIDEST = 100.0  # in standard errors: a wider window is narrowed, or the cubic's own error could show
# A gap is this share of a window, and this many usual spacings, which not even a heavy tail comes near.
_GAP_SHARE, _GAP_SPACINGS = 0.2, 200


@dataclass(frozen=True)
class QuantileWindows:
    centre: Floats
    reach: Floats

    @property
    def points(self) -> Floats:
        return (self.centre[:, None] + self.reach[:, None] * _NODES).ravel()


@dataclass(frozen=True)
class Quantiles:
    """Arrays of (1 + parameters, levels): the quantiles, and then their derivatives."""

    estimate: Floats
    std_error: Floats
    groups: int
    samples: int
    dominated: Bools  # (levels,): whether a few samples carry the variance


def find_windows(output: Output, levels: Floats, samples: int) -> tuple[QuantileWindows, Bools]:
    """Wide enough for the error of a fixed pilot sample and that of `samples` more.

    A level at or next to an atom has none, and the second result says which those are.
    """
    size = max(_PILOT_SAMPLES, int(_PILOT_IN_TAIL / np.minimum(levels, 1 - levels).min()))
    draws = chunks(len(output.observation.inputs), size, False, Stream(0, ("windows",)))
    pilot = np.sort(np.concatenate([output.simulate(output.standards(chunk)) for chunk in draws]))
    spread = _REACH * np.sqrt((1 / size + 1 / samples) / (levels * (1 - levels)))
    ranks = (special.expit(special.logit(levels)[:, None] + spread[:, None] * _NODES) * size).astype(int)
    around = pilot[np.minimum(ranks, size - 1)]
    on_atom = (around[:, 1:] == around[:, :-1]).any(1) | np.isinf(around).any(1)
    levels, ranks, around = levels[~on_atom], ranks[~on_atom], around[~on_atom]
    for level, (first, *_, last) in zip(levels, ranks, strict=True):
        _refuse_gap(level, pilot[first : last + 1])
    return QuantileWindows((around[:, 0] + around[:, -1]) / 2, (around[:, -1] - around[:, 0]) / 2), on_atom


def _refuse_gap(level: float, near: Floats) -> None:
    """`near` holds the sorted outputs around the quantile."""
    spacings = np.diff(near)
    widest = int(np.argmax(spacings))
    if spacings[widest] > max(_GAP_SHARE * spacings.sum(), _GAP_SPACINGS * np.median(spacings)):
        raise NotApplicableError(
            f"the {level:g} quantile is in or next to a gap: the output hardly ever lies between "
            f"{near[widest]:.4g} and {near[widest + 1]:.4g}, so the quantile jumps from one to the other. "
            "Ask for another level, or for the cdf there, with 'at'."
        )


def estimate_quantiles(
    estimator: CurveEstimator, levels: Floats, windows: QuantileWindows, design: Design, stream: Stream
) -> Quantiles:
    found = _on_windows(estimator, levels, windows, design, stream)
    wide = windows.reach > _WIDEST * found.std_error[0]
    if not wide.any():
        return found
    reach = np.where(wide, np.maximum(2 * _REACH * found.std_error[0], windows.reach / 300), windows.reach)
    narrowed = QuantileWindows(np.where(wide, found.estimate[0], windows.centre), reach)
    return _on_windows(estimator, levels, narrowed, design, stream)


def _on_windows(
    estimator: CurveEstimator, levels: Floats, windows: QuantileWindows, design: Design, stream: Stream
) -> Quantiles:
    groups = design.scrambles or JACKKNIFE_GROUPS
    each = Design(design.points, 1) if design.scrambles else Design(-(-design.points // groups))
    values = integrand(estimator, windows.points, design.samples, stream.child("shares"))
    found = [average(values, each, stream.child(group)).samples for group in range(groups)]
    shape = (len(estimator.curves), len(levels), len(_NODES))
    means = np.reshape([group.mean for group in found], (groups, *shape))
    at_centre = reduce(Moments.__add__, found).dominated.reshape(shape)[:, :, len(_NODES) // 2]
    dominated = at_centre.sum(0) > 0
    pooled = means.mean(0)
    whole_and_left_out = np.concatenate([pooled[None], (groups * pooled - means) / (groups - 1)])
    solved = _solve(estimator.curves, whole_and_left_out @ _FIT.T, levels, windows)
    return Quantiles(
        solved[:, 0], np.sqrt((groups - 1) * solved[:, 1:].var(1)), groups, groups * each.points, dominated
    )


def _solve(curves: Sequence[Curve], cubics: Floats, levels: Floats, windows: QuantileWindows) -> Floats:
    """(1 + parameters, G, levels), from coefficients of (G, curves, levels, 4)."""
    by_curve = dict(zip(curves, cubics.transpose(1, 3, 0, 2), strict=True))

    def value(curve: Curve, x: Floats) -> Floats:
        return polynomial.polyval(x, by_curve[curve], tensor=False)

    low, high = np.full((2, len(cubics), len(levels)), np.array([-1.0, 1.0])[:, None, None])
    bracketed = ((value(CDF, low) < levels) & (levels < value(CDF, high))).all(0)
    if not bracketed.all():
        raise RunError(
            f"the {levels[np.argmin(bracketed)]:g} quantile lies outside the range that a pilot sample gave "
            "for it. Take more samples."
        )
    for _ in range(52):
        middle = (low + high) / 2
        below = value(CDF, middle) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    with np.errstate(all="ignore"):
        derivatives = [
            -value(curve, low) / value(DENSITY, low) for curve in curves if curve.parameter is not None
        ]
    return np.array([windows.centre + windows.reach * low, *derivatives])
