"""The batches of inputs that the filters of Peng et al. (2020), Section 3.2, share between iterations."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from glrsim.arrays import Ints
from glrsim.derive.tangents import Derivatives
from glrsim.errors import NotApplicableError
from glrsim.likelihood.particle.array_filter import ArrayFilter
from glrsim.likelihood.particle.kernels import GlrKernel
from glrsim.likelihood.particle.likelihood import ParticleLikelihood
from glrsim.likelihood.particle.pools import ReusedBatch
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign

_NEGLIGIBLE = 0.01  # share of a row's weight


@dataclass
class InputBatches:
    """Of one fit. They are drawn when first needed."""

    derivatives: Derivatives
    design: "GlrDesign | None"
    samples: int | None
    reuse: bool
    redraw_below: float
    kernel: GlrKernel | None = None
    moves: ReusedBatch | None = None

    def weighted(self, likelihood: ParticleLikelihood, stream: Stream) -> ParticleLikelihood:
        """With GLR weights, if there is a design for them."""
        if not self.design or not self.samples:
            return likelihood
        if (last := self.kernel) is None or not self.reuse:
            self.kernel = GlrKernel(self.derivatives, self.design, self.samples, stream.child("output"))
            if last:
                self.kernel.blind_steps, self.kernel.negative_share = last.blind_steps, last.negative_share
        assert self.kernel
        from glrsim.likelihood.particle.sorted_glr import SortedGlrFilter  # imports Numba, which is slow

        with suppress(NotApplicableError):
            return replace(likelihood, filter=SortedGlrFilter(self.kernel, likelihood.parameters.values))
        return replace(likelihood, filter=ArrayFilter(self.derivatives, self.kernel))

    def of_moves(self, likelihood: ParticleLikelihood, stream: Stream) -> ReusedBatch | None:
        if self.samples and (self.moves is None or not self.reuse):
            inputs, parameters = likelihood.filter.inputs, likelihood.parameters.symbols
            self.moves = ReusedBatch(
                inputs, parameters, self.samples, self.redraw_below, stream.child("batch")
            )
        return self.moves

    def warnings(self, name_rows: Callable[[Ints], str]) -> list[str]:
        """Of all the iterations so far."""
        remedy, warnings = "Use more samples or particles, upper_tail, or the conditional estimator.", []
        if self.kernel and self.kernel.blind_steps:
            warnings.append(
                "all GLR weights vanished at some iteration for "
                f"{name_rows(np.array(sorted(self.kernel.blind_steps)))}, which that iteration's score "
                "leaves out. "
                f"{remedy}"
            )
        if self.kernel and self.kernel.negative_share > _NEGLIGIBLE:
            warnings.append(
                "GLR estimated a negative density for some particles, which then had no weight. At some "
                f"row they held over {_NEGLIGIBLE:.0%} of the total. {remedy}"
            )
        return warnings
