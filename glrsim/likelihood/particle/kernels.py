"""Estimators of the observation's density given the state, for the array filter."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.derive.tangents import Derivatives
from glrsim.likelihood.base import Rows
from glrsim.likelihood.particle.array_filter import Cloud, Kernel
from glrsim.likelihood.rows.terms import Way, evaluator
from glrsim.model.codegen import vectorised
from glrsim.model.process import OBSERVED, Input
from glrsim.sampling.draws import Draws
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign

_NUMERIC_POINTS = 32
_MIXTURE_ROWS = 16


def on_cloud(
    exprs: Sequence[sp.Expr],
    derivatives: Derivatives,
    inputs: Sequence[Input],
    extra: Sequence[sp.Symbol] = (),
) -> Callable[..., list[Floats]]:
    """A function of (values, cloud, values of `extra`). The cloud's last draws are those of `inputs`."""
    space = derivatives.space
    standards = (*space.move.standards, *(each.standard for each in inputs))
    scalars = (*space.parameters, OBSERVED, *space.given)
    evaluate = vectorised(exprs, scalars, derivatives.before, derivatives.after, standards, extra)

    def apply(values: Floats, cloud: Cloud, others: Any = ()) -> list[Floats]:
        return evaluate(
            [*values, cloud.observed, *cloud.given], cloud.before, cloud.after, cloud.draws, others
        )

    return apply


class FormulaKernel:
    """Every input of the output is drawn, so that a particle can also simulate its observation."""

    cost = 10.0

    def __init__(self, derivatives: Derivatives) -> None:
        self.inputs = derivatives.space.observation.inputs
        self.weigh = on_cloud(derivatives.weight, derivatives, self.inputs)

    def __call__(self, values: Floats, cloud: Cloud, stream: Stream) -> list[Floats]:
        return self.weigh(values, cloud)


class _ByRows:
    """Treats each particle as a row of an ordinary fit, with its state as the row's context."""

    def __init__(self, derivatives: Derivatives) -> None:
        self.derivatives = derivatives
        slopes = [sp.Symbol(f"[slope{k}]", real=True) for k in range(len(derivatives.slopes))]
        self.context = on_cloud(derivatives.space.observation.context, derivatives, ())
        self.scores = on_cloud(derivatives.observed_scores(slopes), derivatives, (), slopes)

    def rows(self, values: Floats, cloud: Cloud) -> Rows:
        count = cloud.after.shape[1]
        return Rows(np.full(count, cloud.observed), stacked(self.context(values, cloud), count))


class Numeric(_ByRows):
    """For a weight without a closed form. Other inputs are averaged over fresh points."""

    def __init__(self, derivatives: Derivatives) -> None:
        super().__init__(derivatives)
        self.inputs = derivatives.space.observation.inputs
        self.cost = 50.0 * (_NUMERIC_POINTS if derivatives.sampled else 1)

    def __call__(self, values: Floats, cloud: Cloud, stream: Stream) -> list[Floats]:
        scheme, chances, rows = self.derivatives.scheme, self.derivatives.chances, self.rows(values, cloud)

        def estimated(way: Way, ends: Floats | None) -> Floats:
            own = (
                rows
                if ends is None
                else Rows(np.full(len(rows), ends[0]), rows.context, np.full(len(rows), ends[1]))
            )
            found = evaluator(way, _NUMERIC_POINTS, 1, "sobol", stream)(values, own, self.derivatives.slopes)
            return np.array([found.log_density, *found.scores.T])

        ends, window = cloud.given[-4:-2], cloud.given[-2:]
        if chances and (ends[0] < ends[1] or not scheme.pieces):
            found = estimated(chances.slicing, ends)
        else:
            found = estimated(scheme, None)
        if chances and chances.is_truncated:
            with np.errstate(invalid="ignore"):
                found = np.where(found[0] > -np.inf, found - estimated(chances.slicing, window), found)
        return [found[0], *self.scores(values, cloud, found[1:])]


def conditional_kernel(derivatives: Derivatives) -> Kernel:
    return Numeric(derivatives) if derivatives.is_numeric else FormulaKernel(derivatives)


class GlrKernel(_ByRows):
    """p, dp/dθ and dp/ds by GLR, from one batch of the output's inputs (Peng et al. 2020, Section 3.2).

    A negative estimate cannot serve as a weight. It counts as zero, and `negative_share` records how much.
    Where no estimate is positive the step is left unweighted, and recorded in `blind_steps`.
    """

    inputs: tuple[Input, ...] = ()
    cost = 50.0

    def __init__(self, derivatives: Derivatives, design: "GlrDesign", samples: int, stream: Stream) -> None:
        from glrsim.likelihood.rows.glr import GlrDensity  # imports Numba, which is slow

        super().__init__(derivatives)
        self.density, self.stream = GlrDensity(design, derivatives.wrt), stream
        self.draws = Draws(design.observation.inputs, samples, stream, lasting=True)
        self.shares: Floats | None = None
        self.blind_steps: set[int] = set()
        self.negative_share = 0.0  # the most, over the steps so far, of the weights' total size

    def __call__(self, values: Floats, cloud: Cloud, stream: Stream) -> list[Floats]:
        rows = self.rows(values, cloud)
        if self.shares is None:
            self.shares = self.density.mixture(
                values, rows[:_MIXTURE_ROWS], self.stream.child("mixture")
            ).mean(0)
        by_pivot = self.density.by_pivot(self.draws, values, rows)
        density, *slopes = np.einsum("tpq,pq->qt", by_pivot, self.shares)
        if (density <= 0).all():
            self.blind_steps.add(cloud.step)
            return list(np.zeros((1 + len(self.derivatives.smooth), 1)))
        with np.errstate(all="ignore"):
            positive = np.maximum(density, 0)
            self.negative_share = np.fmax(self.negative_share, 1 - positive.sum() / np.abs(density).sum())
            return [np.log(positive), *self.scores(values, cloud, [slope / density for slope in slopes])]
