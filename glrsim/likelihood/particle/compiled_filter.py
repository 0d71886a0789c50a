"""The bootstrap filter with its score, as one compiled loop.

A block holds LANES particles column by column: states, tangents, sums of W, the place of the
particle's ancestor when the sums were last settled, and the weight. The columns' fixed distances let
the compiler vectorise without asking whether they overlap.
"""

from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.derive.branches import LOG_ZERO
from glrsim.derive.tangents import SHARE, Derivatives
from glrsim.likelihood.particle.passes import LANES, FilterPass, Tuning, first_particles
from glrsim.likelihood.particle.pools import Noise
from glrsim.model.codegen import hoist, scalar_source, vectorised
from glrsim.model.process import OBSERVED
from glrsim.model.state_space import Steps

_SOURCE = """
@kernel
def run(
    old, new, kept, parents, top, count, rows, seen, pools, ratios, offsets, shifts, lag, log_density, running
):
    blocks = len(old) // {width}
    settled = np.zeros(len(kept))
    for t in range(len(seen)):
        {constants}
        is_seen, undefined, parent = seen[t], 0, np.uint64(0)
        for m in range({lanes}):
            top[m] = {log_zero}
        for k in range(blocks):
            b, own = new[k * {width} :], parents[k * {lanes} :]
            for m in range({lanes}):
                parent = max(parent, np.uint64(own[m]))
                own[m] = 0
                {gather}
            {windows}
            for m in range({lanes}):
                {step}
            for m in range(count - k * {lanes}, {lanes}):
                b[{weight} + m] = {log_zero}
            for m in range({lanes}):
                w = b[{weight} + m]
                undefined += w != w
                top[m] = w if w > top[m] else top[m]
        old, new, largest = new, old, {log_zero}
        for m in range({lanes}):
            largest = top[m] if top[m] > largest else largest
        if undefined or not {log_zero} / 2 < largest < np.inf:
            log_density[t] = np.nan if undefined or largest > 0 else -np.inf
            return
        total = 0.0
        {zero_sums}
        for k in range(blocks):
            b = old[k * {width} :]
            for m in range({lanes}):
                gap = b[{weight} + m] - largest
                bounded = gap if gap > -600.0 else -600.0
                {exponential}
                b[{weight} + m] = w
                total += w
                {add_sums}
        log_density[t] = largest + math.log(total / count)
        {report}
        if (t + 1) % lag == 0:
            for j in range(len(kept)):
                leaving = 0.0
                for k in range(blocks):
                    b = old[k * {width} :]
                    sums = b[{first_sum} + j * {lanes} :]
                    for m in range({lanes}):
                        part, w = kept[j, np.uint64(b[{origin} + m])], b[{weight} + m]
                        leaving += w * part if w > 0 else 0.0
                        sums[m] -= part
                settled[j] += leaving / total
                for k in range(blocks):
                    sums, copy = old[k * {width} + {first_sum} + j * {lanes} :], kept[j, k * {lanes} :]
                    for m in range({lanes}):
                        copy[m] = sums[m]
            for k in range(blocks):
                b = old[k * {width} :]
                for m in range({lanes}):
                    b[{origin} + m] = k * {lanes} + m
        # Systematic resampling: each particle marks its first offspring's place, and the last mark stays.
        edge, scale = shifts[t], count / total
        for k in range(blocks):
            b = old[k * {width} :]
            for m in range({lanes}):
                parents[np.uint64(np.int64(edge))] = k * {width} + m
                edge += scale * b[{weight} + m]
"""


class CompiledFilter:
    """For an observation whose conditional density has a closed form."""

    cost = 1.0

    def __init__(self, derivatives: Derivatives) -> None:
        self.derivatives, space = derivatives, derivatives.space
        self.inputs = (*space.move.inputs, *derivatives.sampled)
        self.standards = [each.standard for each in self.inputs]
        varying = (*derivatives.before, *derivatives.after, *self.standards)
        exprs, constants = hoist([*derivatives.move, *derivatives.weight], varying, "r")
        self.constants = vectorised(constants.values(), (*space.parameters, SHARE), (OBSERVED, *space.given))
        self.carried = len(derivatives.move)
        self.source = self._source(exprs[: self.carried], exprs[self.carried :], list(constants))

    def _step(self, move: list[sp.Expr], weight: list[sp.Expr], constants: list[sp.Symbol]) -> list[str]:
        derivatives, held = self.derivatives, len(self.derivatives.before)
        names = {s: f"r{i}" for i, s in enumerate(constants)}
        names |= {s: f"x{i}[m]" for i, s in enumerate(self.standards)}
        names |= {s: f"s{i}" for i, s in enumerate(derivatives.before)}
        moving, moved = scalar_source(move, names, "u")
        names |= dict(zip(derivatives.after, moved, strict=False))
        weighing, (log_weight, *scores) = scalar_source(weight, names, "v")
        ratios = "".join(f" + y{i}[m]" for i in range(len(derivatives.space.move.inputs)))
        return [
            *(f"s{i} = {_column(i)}" for i in range(held)),
            *moving,
            *weighing,
            *(f"{_column(i)} = {moved[i]}" for i in range(held)),
            *(
                f"{_column(i)} += {moved[i]} + ({score} if is_seen else 0.0)"
                for i, score in enumerate(scores, held)
            ),
            f"{_column(self.carried + 1)} = ({log_weight} if is_seen else 0.0){ratios}",
        ]

    def _source(self, move: list[sp.Expr], weight: list[sp.Expr], constants: list[sp.Symbol]) -> str:
        from glrsim.model.compilation import indented  # Numba is slow to import

        held, sums = len(self.derivatives.before), range(len(self.derivatives.smooth))
        gap = sp.Symbol("[gap]")
        lines, (power,) = scalar_source([sp.exp(gap)], {gap: "bounded"}, "e")
        gather = [f"{_column(i)} = old[parent + np.uint64({i * LANES})]" for i in range(self.carried + 1)]
        windows = [f"x{i} = pools[{i}, offsets[t, {i}] + k * {LANES} :]" for i in range(len(self.inputs))]
        driving = range(len(self.derivatives.space.move.inputs))
        windows += [f"y{i} = ratios[{i}, offsets[t, {i}] + k * {LANES} :]" for i in driving]
        return _SOURCE.format(
            lanes=LANES,
            width=(self.carried + 2) * LANES,
            first_sum=held * LANES,
            origin=self.carried * LANES,
            weight=(self.carried + 1) * LANES,
            log_zero=LOG_ZERO,
            constants=indented([f"r{i} = rows[{i}, t]" for i in range(len(constants))], 2),
            gather=indented(gather, 4),
            windows=indented(windows, 3),
            step=indented(self._step(move, weight, constants), 4),
            zero_sums=indented([f"a{j} = 0.0" for j in sums], 2),
            exponential=indented([*lines, f"w = {power} if gap > -600.0 else 0.0"], 4),
            add_sums=indented(
                [
                    line
                    for j in sums
                    for line in (f"c = w * {_column(held + j)}", f"a{j} += c if w > 0 else 0.0")
                ],
                4,
            ),
            report=indented([f"running[t, {j}] = settled[{j}] + a{j} / total" for j in sums], 2),
        )

    def run(self, values: Floats, steps: Steps, particles: int, tuning: Tuning, noise: Noise) -> FilterPass:
        from glrsim.model.compilation import compiled

        blocks, sums = -(-particles // LANES), len(self.derivatives.smooth)
        cloud = _aligned(2 * blocks * (self.carried + 2) * LANES).reshape(2, blocks, -1, LANES)
        first = first_particles(self.derivatives, values, blocks * LANES, tuning.share, noise.stream)
        cloud[0, :, : self.carried] = first.reshape(-1, blocks, LANES).swapaxes(0, 1)
        block, lane = np.divmod(np.arange(blocks * LANES + 2), LANES)
        rows = self.constants(np.append(values, tuning.share), [steps.observed, *steps.given])
        log_density, running = np.zeros(len(steps)), np.zeros((len(steps), sums))
        compiled(self.source).run(
            cloud[0].ravel(),
            cloud[1].ravel(),
            np.zeros((sums, blocks * LANES)),
            (block * cloud[0, 0].size + lane).astype(np.uint32),
            np.empty(LANES),
            particles,
            stacked(rows, len(steps)),
            steps.seen,
            noise.pools,
            noise.log_ratios,
            noise.offsets,
            noise.shifts,
            tuning.lag or len(steps) + 1,
            log_density,
            running,
        )
        return FilterPass.from_running(log_density, running)


def _column(index: int) -> str:
    return f"b[{index * LANES} + m]"


def _aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]


compiled_filter = lru_cache(maxsize=32)(CompiledFilter)
