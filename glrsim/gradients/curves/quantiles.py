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
from glrsim.errors import NotApplicableError, RunError, listing
from glrsim.gradients.curves.base import CDF, DENSITY, Curve, CurveSampler, Output, integrand
from glrsim.gradients.estimator import Jackknifed, Quantity
from glrsim.gradients.options import SamplingSettings
from glrsim.gradients.sample_size import whole_design
from glrsim.numerics.averaging import Design, average, chunks
from glrsim.numerics.jackknife import as_average, jackknife_error, leaving_each_out
from glrsim.numerics.moments import Average, Moments
from glrsim.numerics.roots import bisect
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


class CurveQuantiles(Jackknifed):
    """`sampler` gives the cdf and, for derivatives in `wrt`, the density and the cdf's own."""

    def __init__(
        self,
        settings: SamplingSettings,
        sampler: CurveSampler,
        levels: Floats,
        windows: QuantileWindows,
        fewest: int,
    ) -> None:
        self.settings, self.sampler, self.levels, self.windows = settings, sampler, levels, windows
        self.samples = max(fewest, 0 if settings.target_error else whole_design(settings).samples)
        wrt = [str(curve.parameter) for curve in sampler.curves if curve.parameter is not None]
        self.quantities = [
            Quantity("quantile" + "_derivative" * bool(name), name, level)
            for name in (None, *wrt)
            for level in levels.tolist()
        ]

    def estimate_from(self, samples: int, stream: Stream) -> tuple[Average, list[str]]:
        design, windows = whole_design(self.settings.model_copy(update={"samples": samples})), self.windows
        replicates, is_dominated, count = self._on_windows(windows, design, stream.child(samples))
        places, errors = replicates[0, 0], jackknife_error(replicates[:, 0])
        if (wide := windows.reach > _WIDEST * errors).any():
            reach = np.where(wide, np.maximum(2 * _REACH * errors, windows.reach / 300), windows.reach)
            windows = QuantileWindows(np.where(wide, places, windows.centre), reach)
            replicates, is_dominated, count = self._on_windows(windows, design, stream.child(samples))
        if not np.isfinite(replicates).all():
            raise RunError(
                "the density at a quantile was estimated as 0, so the quantile has no derivative that "
                "these samples show. Leave out 'wrt', or ask for the cdf there, with 'at'."
            )
        doubt = (
            f"a few samples carry most of the variance at the level {listing(self.levels[is_dominated], 3)}, "
            "so its standard error may be far too small. Take more samples, or another estimator."
        )
        return as_average(replicates.reshape(len(replicates), -1), count), [doubt] * bool(is_dominated.any())

    def _on_windows(
        self, windows: QuantileWindows, design: Design, stream: Stream
    ) -> tuple[Floats, Bools, int]:
        """The replicates, the levels at which a few samples carry the variance, and the samples taken."""
        groups = design.scrambles or JACKKNIFE_GROUPS
        each = Design(design.points, 1) if design.scrambles else Design(-(-design.points // groups))
        values = integrand(self.sampler, windows.points, design.samples, stream.child("shares"))
        parts = [average(values, each, stream.child(group)).samples for group in range(groups)]
        shape = (len(self.sampler.curves), len(self.levels), len(_NODES))
        sums = leaving_each_out(np.reshape([part.mean for part in parts], (groups, *shape)))
        means = sums / leaving_each_out(np.ones((groups, 1, 1, 1)))
        is_dominated = reduce(Moments.__add__, parts).dominated.reshape(shape)[:, :, len(_NODES) // 2].any(0)
        replicates = _solve(self.sampler.curves, means @ _FIT.T, self.levels, windows)
        return replicates, np.asarray(is_dominated), groups * each.points


def _solve(curves: Sequence[Curve], cubics: Floats, levels: Floats, windows: QuantileWindows) -> Floats:
    """(G, 1 + parameters, levels), from coefficients of (G, curves, levels, 4)."""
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
    low, _ = bisect(lambda x: value(CDF, x) >= levels, low, high)
    with np.errstate(all="ignore"):
        derivatives = [
            -value(curve, low) / value(DENSITY, low) for curve in curves if curve.parameter is not None
        ]
    return np.stack([windows.centre + windows.reach * low, *derivatives], axis=1)
