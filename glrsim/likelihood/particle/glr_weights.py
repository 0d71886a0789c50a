"""Weights and their derivatives by GLR, from a batch of inputs (Peng et al. 2020, Section 3.2)."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import scalar_source
from glrsim.compile.kernels import kernel
from glrsim.distributions.draws import Draws
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.particle.array_filter import ArrayFilter, Filter, FilterPass, Tuning
from glrsim.likelihood.particle.compiled_filter import IS_WEIGHED, CompiledFilter, for_each_lane
from glrsim.likelihood.particle.pools import LANES, Noise
from glrsim.likelihood.particle.proposal import Move, Proposal
from glrsim.likelihood.particle.records import CellSymbols
from glrsim.likelihood.particle.weights import ExternalWeight, OwnNoise
from glrsim.likelihood.rows.event_sums import Sorted
from glrsim.likelihood.rows.glr import GlrDensity, GlrDesign
from glrsim.models.process.observation import OBSERVED
from glrsim.numerics.binning import Table, place_keys
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, replaced
from glrsim.symbolic.switches import Larger, Select

_MIXTURE_ROWS = 16
_NEGLIGIBLE = 0.01  # share of a row's weight
_SIZE = sp.Symbol("[batch size]", positive=True)


class GlrWeights:
    """A `Weigher`, whose batch `redraw` replaces.

    A negative estimate cannot serve as a weight. It counts as zero, and `negative_share` records how much.
    Where no estimate is positive the step is left unweighted, and recorded in `blind_steps`.
    """

    def __init__(self, proposal: Proposal, design: GlrDesign, samples: int) -> None:
        self.proposal, self.density, self.samples = proposal, GlrDensity(design, proposal.wrt), samples
        self.blind_steps: set[int] = set()
        self.negative_share = 0.0  # the most, over the steps so far, of the weights' total size

    def redraw(self, values: Floats, stream: Stream) -> Filter:
        """The compiled filter, if a particle only has to look itself up in the sorted batch."""
        self.draws = Draws(self.density.design.observation.inputs, self.samples, stream, lasting=True)
        self.shares: Floats | None = None
        engines = [each for each in self.density.engines if isinstance(each, Sorted)]
        if len(engines) == len(self.density.engines) and len(self.density.design.pivots) == 1:
            program = _look_up_filter(self.proposal, self.density.design)
            if all(batches := [engine.running_sums(self.draws, values) for engine in program.engines]):
                return SortedGlrFilter(self, program, batches)
        return ArrayFilter(self.proposal, self)

    def __call__(
        self, noise: OwnNoise, values: Floats, cell: Any, rows: Rows, step: int, stream: Stream
    ) -> Floats:
        if self.shares is None:
            self.shares = self.density.mixture(
                values, rows[:_MIXTURE_ROWS], self.draws.stream.child("mixture")
            ).mean(0)
        density, *slopes = np.einsum(
            "tpq,pq->qt", self.density.by_pivot(self.draws, values, rows), self.shares
        )
        if (density <= 0).all():
            self.blind_steps.add(step)
            return np.zeros(1 + len(slopes))
        positive = np.maximum(density, 0)
        self.negative_share = np.fmax(self.negative_share, 1 - positive.sum() / np.abs(density).sum())
        return np.array([np.log(positive), *(slope / density for slope in slopes)])

    def warnings(self, name_rows: Callable[[Ints], str]) -> Iterator[str]:
        """Of all the iterations so far."""
        remedy = "Use more samples or particles, upper_tail, or the conditional estimator."
        if self.blind_steps:
            rows = name_rows(np.array(sorted(self.blind_steps)))
            yield (
                f"all GLR weights vanished at some iteration for {rows}, "
                f"which that iteration's score leaves out. {remedy}"
            )
        if self.negative_share > _NEGLIGIBLE:
            yield (
                "GLR estimated a negative density for some particles, which then had no weight. At some "
                f"row they held over {_NEGLIGIBLE:.0%} of the total. {remedy}"
            )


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

    imports = "from glrsim.likelihood.particle.glr_weights import look_up\n"
    rescue = (
        "if is_weighed and not undefined and largest < 0:",
        "    is_weighed, extra[2][t, 0] = 0.0, np.nan",
        "    continue",
    )

    def __init__(self, proposal: Proposal, design: GlrDesign) -> None:
        density, (move,) = GlrDensity(design, proposal.wrt), proposal.moves[-1:]
        self.engines = [each for each in density.engines if isinstance(each, Sorted)]
        self.totals = [sp.symbols(f"[total{e}_0:{x.width}]", real=True) for e, x in enumerate(self.engines)]
        self.scalars = (_SIZE, *(total for each in self.totals for total in each))
        self.work_columns = sum(1 + each.width for each in self.engines)
        nodes = nodes_of(sp.Tuple(*move.weight, *move.carried), ExternalWeight)
        context = dict(zip(design.observation.context, nodes[0].args[2:], strict=True))
        context[OBSERVED] = proposal.space.cells[0].value
        value, *slopes = replaced(sp.Tuple(*self._quantities(density, IS_WEIGHED)), context)
        found = [
            Select(value, sp.log(Larger(value, 0) / _SIZE), sp.Float(LOG_ZERO)),
            *(x / value for x in slopes),
        ]
        looked_up = {node: Select(IS_WEIGHED, found[node.args[0]], 0) for node in nodes}
        carried, weight = replaced(sp.Tuple(tuple(move.carried), tuple(move.weight)), looked_up)
        super().__init__(proposal, [*proposal.moves[:-1], Move(move.inputs, carried, [*weight, value])])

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

    def _preparing(self, move: Move, names: dict[sp.Expr, str], loads: list[str]) -> list[str]:
        lines = super()._preparing(move, names, loads)
        nodes = nodes_of(sp.Tuple(*move.weight, *move.carried), SumBelow)
        start = self.first_work_column(move)
        for event, engine in enumerate(self.engines):
            columns = [node for node in nodes if node.args[1] == event]
            if columns:
                computing, (threshold,) = scalar_source(columns[0].args[:1], names, "q")
                lines += for_each_lane([*loads, *computing, f"work[{start * LANES} + m] = {threshold}"])
                lines.append(f"look_up(extra[0][{event}], work[{start * LANES} :], extra[1])")
            names |= {node: f"work[{(start + 1 + node.args[2]) * LANES} + m]" for node in columns}
            start += 1 + engine.width
        return lines

    def _stepping(self, body: list[str], weight: list[str]) -> list[str]:
        if not weight:
            return for_each_lane(body)
        return [
            "signed, sizes = 0.0, 0.0",
            *for_each_lane([*body, f"signed += {weight[-1]}", f"sizes += abs({weight[-1]})"]),
            "extra[2][t, 0] += signed",
            "extra[2][t, 1] += sizes",
        ]


_look_up_filter = lru_cache(maxsize=16)(_GlrFilter)


class SortedGlrFilter:
    """As an `ArrayFilter` with these weights, in which it keeps its records."""

    cost = 50.0

    def __init__(self, weights: GlrWeights, program: _GlrFilter, batches: Sequence[Any]) -> None:
        self.weights, self.program, self.proposal, self.tables = (
            weights,
            program,
            weights.proposal,
            program.tables,
        )
        self.batches = tuple((keys.table, running) for keys, running in batches)
        self.scalars = np.concatenate([[weights.samples], *(running[-1] for _, running in batches)])

    def run(
        self, values: Floats, steps: Floats, counts: Ints, most: int, tuning: Tuning, noise: Noise
    ) -> FilterPass:
        tallies = np.zeros((steps.shape[1], 2))
        extra = (self.batches, np.empty(LANES, np.uint32), tallies)
        found = self.program.run_with(extra, self.scalars, values, steps, counts, most, tuning, noise)
        (signed, size), is_seen = tallies.T, steps[1 + CellSymbols._fields.index("is_seen")] > 0
        is_weighted = is_seen & (size > 0) & np.isfinite(signed)
        negative = (1 - signed[is_weighted] / size[is_weighted]) / 2
        self.weights.negative_share = negative.max(initial=self.weights.negative_share)
        self.weights.blind_steps.update(
            np.flatnonzero(is_seen & np.isnan(signed) & (found.effective > 0)).tolist()
        )
        return found
