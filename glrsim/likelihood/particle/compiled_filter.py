"""The filter with its score, as one compiled loop.

A block holds LANES particles column by column: states, tangents, sums of W, the place of the
particle's ancestor when the sums were last settled, and the weight. The columns' fixed distances let
the compiler vectorise without asking whether they overlap.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, stacked
from glrsim.compile.codegen import Computed, compiled, hoist, indented, scalar_source, vectorised
from glrsim.likelihood.particle.array_filter import ArrayFilter, Filter, FilterPass, Tuning
from glrsim.likelihood.particle.flows import SHARE
from glrsim.likelihood.particle.pools import LANES, Noise, Tables
from glrsim.likelihood.particle.proposal import Move, Proposal
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.symbolic.nodes import nodes_of, symbol, symbols_in
from glrsim.symbolic.switches import CountQuantile

_RETRY = 8  # times the particles, for a row at which all weights vanished
_SIMPLE_LINES = 60  # of a step that costs 1
_COUNT_LINES = 100  # what the search for a count is worth
_WORK_COLUMNS = 6  # that search's own, before those of the counts that it has found

IS_WEIGHED = symbol("[is weighed]")  # 1, unless `rescue` has set it to 0 for this row
_COUNTING = "from glrsim.likelihood.particle.block_counts import count_block\n"
_SOURCE = """
from functools import partial
from glrsim.compile.elementary import bounded_exp
from glrsim.compile.machine import either

@partial(kernel, allocates=False)
def run(
    old, new, kept, parents, work, counts, spare, rows, moves,
    pools, ratios, offsets, shifts, lag, found, extra
):
    settled, last = found[len(moves), 2:], (counts[0] + {lanes} - 1) // {lanes}
    t, count, total = np.int64(0), counts[0], 1.0 * counts[0]
    size, is_weighed = pools.shape[1] - {lanes}, 1.0
    while t < len(moves):
        blocks = (count + {lanes} - 1) // {lanes}
        # Systematic resampling: each particle marks its first offspring's place, and the last mark stays.
        for m in range(blocks * {lanes}):
            parents[m] = 0
        edge, scale = shifts[t - 1] if t else 0.5, count / total
        for k in range(last):
            b = old[k * {width} + {weight} :]
            for quad in range({lanes} // 4):  # so that only one sum in four waits for the last
                m = 4 * quad
                one = scale * b[m]
                two = one + scale * b[m + 1]
                three = two + scale * b[m + 2]
                parents[np.uint64(np.int64(edge))] = k * {width} + m
                parents[np.uint64(np.int64(edge + one))] = k * {width} + m + 1
                parents[np.uint64(np.int64(edge + two))] = k * {width} + m + 2
                parents[np.uint64(np.int64(edge + three))] = k * {width} + m + 3
                edge += three + scale * b[m + 3]
        {constants}
        undefined, parent = 0, np.uint64(0)
        for m in range({lanes}):
            work[{top} + m] = {log_zero}
        for k in range(blocks):
            b, own = new[k * {width} :], parents[k * {lanes} :]
            for m in range({lanes}):
                parent = either(own[m] != 0, np.uint64(own[m]), parent)
                {gather}
                if lag <= len(moves):
                    b[{origin} + m] = old[parent + np.uint64({origin})]
            {moves}
            for m in range(count - k * {lanes}, {lanes}):
                b[{weight} + m] = {log_zero}
            for m in range({lanes}):
                w = b[{weight} + m]
                undefined += w != w
                work[{top} + m] = w if w > work[{top} + m] else work[{top} + m]
        largest = {log_zero}
        for m in range({lanes}):
            largest = work[{top} + m] if work[{top} + m] > largest else largest
        if undefined or not {log_zero} / 2 < largest < np.inf:
            {rescue}
            is_undefined, count = undefined or largest > 0, count * {retry}
            spare -= count
            if is_undefined or spare < 0 or count > kept.shape[1]:
                found[t, 0] = np.nan if is_undefined else -np.inf
                return
            continue
        old, new, last, total, squares = new, old, blocks, 0.0, 0.0
        {zero_sums}
        for k in range(blocks):
            b = old[k * {width} :]
            for m in range({lanes}):
                gap = b[{weight} + m] - largest
                power = bounded_exp(gap)
                w = power if gap > -600.0 else 0.0
                b[{weight} + m] = w
                total += w
                squares += w * w
                {add_sums}
        found[t, 0], found[t, 1] = largest + math.log(total / count), total * total / squares / count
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
        t, is_weighed = t + 1, 1.0
        count = counts[t]
"""


class CompiledFilter:
    """For weights in closed form. The `moves` are the proposal's, or stand for them."""

    imports = ""
    rescue: tuple[str, ...] = ()  # lines for a row at which all weights vanish
    scalars: tuple[sp.Symbol, ...] = ()  # what its formulas hold beside the parameters
    work_columns = 0  # beside those of counts

    def __init__(self, proposal: Proposal, moves: Sequence[Move]) -> None:
        self.proposal, space, standards = proposal, proposal.space, [x.standard for x in proposal.inputs]
        self.held, self.carried = len(proposal.before), len(proposal.before) + len(proposal.smooth)
        every = [x for move in moves for x in (*move.carried, *move.weight)]
        self.tables = Tables(every, standards, space.parameters)
        drawn = (*standards, *self.tables.symbols)
        self.pooled = dict(zip(drawn, (*range(len(standards)), *self.tables.owners), strict=True))
        exprs, constants = hoist(self.tables.exprs, (*proposal.before, *drawn, IS_WEIGHED), "r")
        self.constants = vectorised(
            constants.values(), (*space.parameters, SHARE, *self.scalars), space.given
        )
        rest, loops, costs = iter(exprs), [], []
        for move in moves:
            own = Move(move.inputs, *([next(rest) for _ in x] for x in (move.carried, move.weight)))
            loops.append(self._loop(own, list(constants)))
            costs.append(len(loops[-1]) + _COUNT_LINES * len(_counts_in(own)))
        self.cost = max((proposal.repeats * costs[0] + max(costs)) / _SIMPLE_LINES, 1.0)
        counts = max(len(_counts_in(each)) for each in moves)
        # The place in `work` of each lane's largest log weight.
        self.top = (self.work_columns + _WORK_COLUMNS + counts) * LANES
        self.source = self.imports + _COUNTING * bool(counts) + self._source(loops, len(constants))

    def _loop(self, move: Move, constants: list[sp.Symbol]) -> list[str]:
        """One move for each particle of a block, on the numbers of the draw `at`."""
        held, used, ratios = self.held, symbols_in(*move.carried, *move.weight), self.proposal.ratios(move)
        pools = {s: i for i, s in enumerate(self.pooled) if s in used}
        names = {s: f"r{i}" for i, s in enumerate(constants)} | {s: f"x{i}[m]" for s, i in pools.items()}
        names |= {s: f"s{i}" for i, s in enumerate(self.proposal.before)} | {IS_WEIGHED: "is_weighed"}
        loads = [f"s{i} = {_column(i)}" for i in range(held)]
        preparing = self._preparing(move, names, loads)
        lines, found = scalar_source([*move.carried, *move.weight], names, "u")
        body = [*loads, *lines]
        body += [f"{_column(i)} {'=' if i < held else '+='} {found[i]}" for i in range(self.carried)]
        if weight := found[self.carried :]:
            body.append(
                f"{_column(self.carried + 1)} = {' + '.join([weight[0], *(f'y{i}[m]' for i in ratios)])}"
            )
        return [
            *(
                f"x{i} = pools[{i}, (offsets[at, {self.pooled[s]}] + k * {LANES}) % size :]"
                for s, i in pools.items()
            ),
            *(f"y{i} = ratios[{i}, (offsets[at, {i}] + k * {LANES}) % size :]" for i in ratios),
            *preparing,
            *self._stepping(body, weight),
        ]

    def _preparing(self, move: Move, names: dict[sp.Expr, str], loads: list[str]) -> list[str]:
        """Lines that draw the move's counts, a block at a time. Each one's place in `work` joins `names`."""
        lines = []
        for number, count in enumerate(_counts_in(move), _WORK_COLUMNS):
            computing, arguments = scalar_source(count.args, names, "q")
            stores = (f"work[{column * LANES} + m] = {each}" for column, each in enumerate(arguments))
            lines += [
                *for_each_lane([*loads, *computing, *stores]),
                f"count_block(work, np.int64({number * LANES}))",
            ]
            names[count] = f"work[{number * LANES} + m]"
        return lines

    def first_work_column(self, move: Move) -> int:
        return _WORK_COLUMNS + len(_counts_in(move))

    def _stepping(self, body: list[str], weight: list[str]) -> list[str]:
        return for_each_lane(body)

    def _moves(self, loops: list[list[str]]) -> list[str]:
        repeats, lines = self.proposal.repeats, []
        last = f"t * {repeats + 1} + {repeats}"
        if repeats:
            lines += [f"for at in range(t * {repeats + 1}, {last}):", *_nested(loops[0])]
        lines.append(f"at = {last}")
        if len(rows := loops[bool(repeats) :]) == 1:
            return lines + rows[0]
        for number, loop in enumerate(rows):
            lines += [f"if moves[t] == {number}:", *_nested(loop)]
        return lines

    def _source(self, loops: list[list[str]], constants: int) -> str:
        held, sums = self.held, range(len(self.proposal.smooth))
        gather = [f"{_column(i)} = old[parent + np.uint64({i * LANES})]" for i in range(self.carried)]
        return _SOURCE.format(
            lanes=LANES,
            width=(self.carried + 2) * LANES,
            first_sum=held * LANES,
            origin=self.carried * LANES,
            weight=(self.carried + 1) * LANES,
            log_zero=LOG_ZERO,
            retry=_RETRY,
            top=self.top,
            rescue=indented(list(self.rescue), 3),
            constants=indented([f"r{i} = rows[{i}, t]" for i in range(constants)], 2),
            gather=indented(gather, 4),
            moves=indented(self._moves(loops), 3),
            zero_sums=indented([f"a{j} = 0.0" for j in sums], 2),
            add_sums=indented(
                [
                    line
                    for j in sums
                    for line in (f"c = w * {_column(held + j)}", f"a{j} += c if w > 0 else 0.0")
                ],
                4,
            ),
            report=indented([f"found[t, {2 + j}] = settled[{j}] + a{j} / total" for j in sums], 2),
        )

    def run(
        self, values: Floats, steps: Floats, counts: Ints, most: int, tuning: Tuning, noise: Noise
    ) -> FilterPass:
        return self.run_with(0, np.empty(0), values, steps, counts, most, tuning, noise)

    def run_with(
        self,
        extra: object,
        scalars: Floats,
        values: Floats,
        steps: Floats,
        counts: Ints,
        most: int,
        tuning: Tuning,
        noise: Noise,
    ) -> FilterPass:
        """`extra` is for the lines that a subclass adds to the kernel."""
        first, blocks, length = -(-counts[0] // LANES), -(-most // LANES), steps.shape[1]
        cloud = _aligned(2 * blocks * (self.carried + 2) * LANES).reshape(2, blocks, -1, LANES)
        drawn = self.proposal.first_particles(values, steps[1:, 0], first * LANES, tuning.share, noise.stream)
        cloud[0, :first, : self.carried] = drawn.reshape(-1, first, LANES).swapaxes(0, 1)
        cloud[0, :first, -2] = 0
        cloud[0, :first, -1] = (np.arange(first * LANES) < counts[0]).reshape(first, LANES)
        kept = np.empty((len(self.proposal.smooth), blocks * LANES))
        kept[:, 0] = 0
        found = np.zeros((length + 1, 2 + len(kept)))
        compiled(self.source).run(
            cloud[0].ravel(),
            cloud[1].ravel(),
            kept,
            np.empty(blocks * LANES + 2, np.uint32),
            np.empty(self.top + LANES),
            np.append(counts, 0),
            (counts.sum() + 2 * most) * (most > counts.min()),  # the particles that second tries may use up
            stacked(self.constants(np.concatenate([values, [tuning.share], scalars]), steps[1:]), length),
            self.proposal.move_of_form[steps[0].astype(int)],
            noise.pools,
            noise.log_ratios,
            noise.offsets,
            noise.shifts,
            tuning.lag or length + 1,
            found,
            extra,
        )
        return FilterPass.from_running(found[:-1, 0], found[:-1, 2:], found[:-1, 1])


def _counts_in(move: Move) -> list[CountQuantile]:
    return [x for x in nodes_of(sp.Tuple(*move.carried), CountQuantile) if len(x.args) == 3]


def for_each_lane(body: list[str]) -> list[str]:
    return [f"for m in range({LANES}):", *_nested(body)]


def _nested(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines or ["pass"]]


def _column(index: int) -> str:
    return f"b[{index * LANES} + m]"


def _aligned(size: int) -> Floats:
    """Memory that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]


@lru_cache(maxsize=32)
def quickest_filter(proposal: Proposal) -> Filter:
    """The compiled one, unless a weight needs what no kernel has, such as numerical roots."""
    whole = sp.Tuple(*(x for move in proposal.moves for x in (*move.carried, *move.weight)))
    return ArrayFilter(proposal) if nodes_of(whole, Computed) else CompiledFilter(proposal, proposal.moves)
