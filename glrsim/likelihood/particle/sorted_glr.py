"""The compiled filter with GLR weights, where a particle only has to look itself up in a sorted batch."""

from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.derive.branches import LOG_ZERO
from glrsim.derive.particles.guided import Stride
from glrsim.derive.tangents import Derivatives
from glrsim.errors import NotApplicableError
from glrsim.likelihood.particle.compiled_filter import CompiledFilter, for_each_lane
from glrsim.likelihood.particle.passes import LANES, FilterPass, Itinerary, Tuning
from glrsim.likelihood.particle.pools import Noise
from glrsim.likelihood.rows.event_sums import Sorted
from glrsim.likelihood.rows.glr import GlrDensity, GlrDesign
from glrsim.model.codegen import scalar_source
from glrsim.model.compilation import kernel
from glrsim.model.nodes import nodes_of
from glrsim.model.state_space import Steps
from glrsim.model.switches import Larger, Select
from glrsim.sampling.binning import Table, place_keys

if TYPE_CHECKING:
    from glrsim.likelihood.particle.kernels import GlrKernel

_SIZE = sp.Symbol("[batch size]", positive=True)


class SumBelow(sp.Function):
    """SumBelow(threshold, event, column, state): over the samples whose key is at most the threshold.

    The state is there only to keep this inside the loop over particles.
    """

    is_real = True


@partial(kernel, allocates=False)
def look_up(batch: tuple[Table, Floats], work: Floats, places: np.ndarray) -> None:
    """`work` starts with a block's thresholds, and each column's sums follow them."""
    table, running = batch
    place_keys(table, work[:LANES], places)
    for j in range(running.shape[1]):
        sums = work[(j + 1) * LANES :]
        for m in range(LANES):
            found = running[places[m], j]
            sums[m] = found if work[m] == work[m] else np.nan


class _GlrFilter(CompiledFilter):
    """Its `extra` holds each event's batch, room for a block's places, and a tally for each row."""

    imports = "from glrsim.likelihood.particle.sorted_glr import look_up\n"
    rescue = (
        "if is_seen and not undefined and largest < 0:",
        "    seen[t], extra[2][t, 0] = False, np.nan",
        "    continue",
    )

    def __init__(self, derivatives: Derivatives, design: GlrDesign) -> None:
        density = GlrDensity(design, derivatives.wrt)
        self.engines = [each for each in density.engines if isinstance(each, Sorted)]
        if len(self.engines) < len(density.engines) or len(design.pivots) > 1:
            raise NotApplicableError("the weights need more than a look-up")
        self.totals = [sp.symbols(f"[total{e}_0:{x.width}]", real=True) for e, x in enumerate(self.engines)]
        self.scalars = (_SIZE, *(total for each in self.totals for total in each))
        self.work_columns = sum(1 + each.width for each in self.engines)
        value, *slopes = self._quantities(density, derivatives.before[0])
        scores = derivatives.observed_scores([slope / value for slope in slopes])
        log_weight = Select(value, sp.log(Larger(value, 0) / _SIZE), sp.Float(LOG_ZERO))
        stride = Stride(derivatives.space.move.inputs, derivatives.move, [log_weight, *scores, value])
        super().__init__(Itinerary(derivatives, [stride]))

    def _quantities(self, density: GlrDensity, state: sp.Symbol) -> list[sp.Expr]:
        """As `GlrDensity.by_pivot`, times the batch's size."""
        below, above = ([sp.S.Zero] * len(density.switchable) for _ in range(2))
        counts = []
        for event, (engine, weights) in enumerate(zip(self.engines, density.events.values(), strict=True)):
            (cut,), totals = engine.separated.inequalities, self.totals[event]
            sums = [SumBelow(cut.threshold, event, j, state) for j in range(engine.width)]
            rests = [total - each for total, each in zip(totals, sums, strict=True)]
            inside, outside = (
                [
                    sum(x * Select(-cut.scale, b, a) for x, a, b in zip(mixture, own, other, strict=True))
                    for mixture in engine.separated.mixtures
                ]
                for own, other in ((sums, rests), (rests, sums))
            )
            counts.append(inside[-1])
            for column, (_, k) in enumerate(weights):
                below[k] += inside[column]
                above[k] -= outside[column]
        if not density.design.upper_tail:
            return below
        return [Select(counts[0] - _SIZE / 2, *pair) for pair in zip(above, below, strict=True)]

    def _preparing(self, stride: Stride, names: dict[sp.Expr, str], loads: list[str]) -> list[str]:
        lines = super()._preparing(stride, names, loads)
        moving, moved = scalar_source(stride.carried, names, "u")
        own, nodes = (
            names | dict(zip(self.itinerary.after, moved, strict=False)),
            nodes_of(sp.Tuple(*stride.weight), SumBelow),
        )
        start = self.first_work_column(stride)
        for event, engine in enumerate(self.engines):
            columns = [node for node in nodes if node.args[1] == event]
            if columns:
                computing, (threshold,) = scalar_source(columns[0].args[:1], own, "q")
                lines += for_each_lane(
                    [*loads, *moving, *computing, f"work[{start * LANES} + m] = {threshold}"]
                )
                lines.append(f"look_up(extra[0][{event}], work[{start * LANES} :], extra[1])")
            names |= {node: f"work[{(start + 1 + node.args[2]) * LANES} + m]" for node in columns}
            start += 1 + engine.width
        return lines

    def _stepping(self, body: list[str], weight: list[str]) -> list[str]:
        return [
            "signed, size = 0.0, 0.0",
            *for_each_lane([*body, f"signed += {weight[-1]}", f"size += abs({weight[-1]})"]),
            "extra[2][t, 0] += signed",
            "extra[2][t, 1] += size",
        ]


_glr_filter = lru_cache(maxsize=16)(_GlrFilter)


class SortedGlrFilter:
    """As an `ArrayFilter` with this kernel, in which it keeps its records. Raises NotApplicableError."""

    most_boost = 1

    def __init__(self, weights: "GlrKernel", values: Floats) -> None:
        self.weights, self.derivatives = weights, weights.derivatives
        self.program = program = _glr_filter(weights.derivatives, weights.density.design)
        self.inputs, self.tables, self.cost = program.inputs, program.tables, weights.cost
        kept = list(filter(None, (engine.running_sums(weights.draws, values) for engine in program.engines)))
        if len(kept) < len(program.engines):
            raise NotApplicableError("the batch is too large to keep sorted")
        self.batches = tuple((keys.table, running) for keys, running in kept)
        self.scalars = np.concatenate([[weights.draws.size], *(running[-1] for _, running in kept)])

    def run(
        self,
        values: Floats,
        steps: Steps,
        particles: int,
        tuning: Tuning,
        noise: Noise,
        boosts: Ints | None = None,
    ) -> FilterPass:
        tallies = np.zeros((len(steps), 2))
        extra = (self.batches, np.empty(LANES, np.uint32), tallies)
        found = self.program.run_with(extra, self.scalars, values, steps, particles, tuning, noise)
        signed, size = tallies.T
        is_weighted = steps.seen & (size > 0) & np.isfinite(signed)
        negative = (1 - signed[is_weighted] / size[is_weighted]) / 2
        self.weights.negative_share = negative.max(initial=self.weights.negative_share)
        self.weights.blind_steps.update(
            np.flatnonzero(steps.seen & np.isnan(signed) & (found.effective > 0)).tolist()
        )
        return found
