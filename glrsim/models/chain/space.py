"""A chain's states, enumerated, and the moves between them."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse import csgraph

from glrsim.arrays import Bools, Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.errors import InputError
from glrsim.models.chain.curves import require_room
from glrsim.models.chain.definition import TIME, Chain, StateVariable
from glrsim.symbolic.grids import TooManyCellsError, crossings, resolved

MOST_STATES = 5_000_000
_MOST_WHOLE = 1e15  # beyond it, floating point soon fails to tell neighbours apart
BEYOND = -1  # a state of an open range that has not been enumerated
OUTSIDE = -2

_FIRST_DEPTH, _FIRST_STATES = 32, 50_000  # many open ranges start less deep
_PIECES, _MOST_PIECES = 32, 1 << 20
BATCH_ENTRIES = 1 << 21  # of a table over many settings: few calls, and little memory


@lru_cache(maxsize=4096)
def with_slopes(expr: sp.Expr, wrt: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    return (expr, *(expr.diff(parameter) for parameter in wrt))


class Space:
    """The states, and the edges: each move in each state where it can happen, sorted by state and event.

    An open range is enumerated as deep as `depths` says, and time up to `window`. With several variables or
    an open range, only the states that the initial law or the `roots` lead to are kept. `varied` names the
    parameters that may later take other values: an edge is dropped only if none of them brings it to life.
    `settings` has the combinations of the covariates that occur, as (covariates, settings).
    """

    points: Floats  # (variables, states)
    _codes: Ints  # each state's position in the full grid of the variables

    def __init__(
        self,
        chain: Chain,
        values: Floats,
        varied: Sequence[sp.Symbol] = (),
        window: float = 1.0,
        roots: Floats | None = None,
        depths: Ints | None = None,
        settings: Floats | None = None,
    ) -> None:
        self.chain, self.values, self.varied = chain, values, tuple(varied)
        self.window, self.roots = window, roots
        self.is_open = np.array([variable.is_open for variable in chain.variables])
        first = min(_FIRST_DEPTH, int(_FIRST_STATES ** (1 / max(self.is_open.sum(), 1))))
        self.depths = first * self.is_open if depths is None else depths
        self.settings = np.zeros((0, 1)) if settings is None else settings
        self._symbols = chain.parameter_symbols, chain.state_symbols, [TIME], chain.covariates
        numbered = enumerate(chain.parameter_symbols)
        self._nudged = values + [(s in self.varied) * 1e-3 * math.sqrt(2 + i) for i, s in numbered]
        self._breaks: dict[tuple[object, ...], Floats] = {}
        self._enumerate()
        is_open = bool(self.is_open.any())
        while is_open and self._misses_initial_mass():
            self.depths = 2 * self.depths
            self._enumerate()
        self._connect()
        self.is_pruned = is_open or len(chain.variables) > 1
        if self.is_pruned and (starts := self._starts()).any():
            kept = self.reachable(starts, self.target >= 0)
            self._codes, self.points = self._codes[kept], self.points[:, kept]
            self._connect()
        self._refuse_leaks()

    def __len__(self) -> int:
        return len(self._codes)

    @property
    def is_finite(self) -> bool:
        return not (self.target == BEYOND).any()

    @property
    def tops(self) -> Floats:
        """Each variable's highest value so far."""
        return np.array([axis[-1] for axis in self._axes])

    @property
    def widths(self) -> Ints:
        """How many values each variable has so far."""
        return np.array([len(axis) for axis in self._axes])

    def resized(self, depths: Ints) -> "Space":
        return Space(self.chain, self.values, self.varied, self.window, self.roots, depths, self.settings)

    def deeper(self, edges: Ints | None = None) -> "Space":
        """Twice as deep in the variables that these edges take too far; by default in all."""
        is_short = self.is_open if edges is None else (self.ends_of(edges) > self.tops[:, None]).any(1)
        return self.resized(self.depths * (1 + is_short))

    def ends_of(self, edges: Ints) -> Floats:
        """(variables, edges): the states that they lead to, enumerated or not."""
        ends = np.empty((len(self._axes), len(edges)))
        for index in np.unique(self.move[edges]):
            own = self.move[edges] == index
            ends[:, own] = self.evaluate(self.chain.moves[index].target, self.source[edges[own]])[:, :, 0]
        return ends

    def evaluate_at(self, exprs: Sequence[sp.Expr], points: Floats) -> Floats:
        """(expressions, points), at time 0 and in states that need not be enumerated."""
        found = vectorised(exprs, *self._symbols)(self.values, points, [np.zeros(1)], self.settings[:, :1])
        return stacked(found, points.shape[1])

    def longer(self) -> "Space":
        return Space(
            self.chain, self.values, self.varied, 2 * self.window, self.roots, self.depths, self.settings
        )

    def show(self, state: int) -> str:
        return self.chain.show(self.points[:, state])

    def evaluate(
        self,
        exprs: Sequence[sp.Expr],
        states: Ints | None = None,
        values: Floats | None = None,
        times: Floats | None = None,
        settings: Floats | None = None,
    ) -> Floats:
        """(expressions, states, T). `times` is (T,), or (states, 1) for one time in each state.

        `settings` has one such array for each covariate. By default it is the first setting.
        """
        points = self.points if states is None else self.points[:, states]
        times = np.zeros(1) if times is None else times
        settings = self.settings[:, :1] if settings is None else settings
        shape = (points.shape[1], max(times.shape[-1], settings.shape[-1]))
        if times.shape[-1] > 1:
            require_room(len(exprs) * math.prod(shape))
        function = vectorised(exprs, *self._symbols)
        results = np.empty((len(exprs), *shape))
        for row, result in enumerate(
            function(self.values if values is None else values, points[:, :, None], [times], settings)
        ):
            results[row] = result
        return results

    def batches(self, width: int) -> Iterator[Floats]:
        """The settings, as many at a time as suit a table with `width` numbers for each."""
        size = max(BATCH_ENTRIES // max(width, 1), 1)
        return (self.settings[:, begin : begin + size] for begin in range(0, self.settings.shape[1], size))

    def locate(self, points: Floats) -> Ints:
        """The index of each column of `points`, or BEYOND or OUTSIDE."""
        codes = np.zeros(points.shape[1], dtype=np.int64)
        outside, beyond = np.zeros((2, points.shape[1]), dtype=bool)
        for variable, axis, x in zip(self.chain.variables, self._axes, points, strict=True):
            position = np.minimum(np.searchsorted(axis, x - 1e-9), len(axis) - 1)
            further = variable.is_open & (x > axis[-1]) & (np.abs(x - np.round(x)) <= 1e-9)
            outside |= ~further & ~(np.abs(axis[position] - x) <= 1e-9)
            beyond |= further
            codes = codes * len(axis) + position
        index = np.minimum(np.searchsorted(self._codes, codes), len(self) - 1)
        return np.select([outside, beyond, self._codes[index] != codes], [OUTSIDE, BEYOND, OUTSIDE], index)

    def graph(self, edges: Bools) -> sparse.csr_array:
        edges = edges & (self.target >= 0)
        entries = (np.ones(edges.sum()), (self.source[edges], self.target[edges]))
        return sparse.csr_array(entries, shape=(len(self), len(self)))

    def reachable(self, starts: Bools, edges: Bools, backwards: bool = False) -> Bools:
        if not starts.any():
            return starts
        graph = self.graph(edges).T if backwards else self.graph(edges)
        return np.isfinite(csgraph.dijkstra(graph, indices=np.flatnonzero(starts), min_only=True))

    def copies(self) -> Ints:
        """(states, events): how many clocks of each event run."""
        counts = np.zeros((len(self), len(self.chain.events)), dtype=np.int64)
        for clock in self.chain.clocks:
            copies = self.evaluate([clock.copies])[0, :, 0]
            for state in np.flatnonzero(~(copies >= 0) | (copies % 1 != 0))[:1]:
                message = (
                    f"'copies' is {copies[state]:g} in state {self.show(state)}. Make it a whole number."
                )
                raise InputError(message, clock.key)
            if copies.max() > _MOST_WHOLE:
                raise InputError(f"'copies' may be {_MOST_WHOLE:g} at most. Lower it.", clock.key)
            counts[:, clock.event] += copies.astype(np.int64)
        return counts

    def breaks(self, exprs: Sequence[sp.Expr], pieces: int = _PIECES, values: Floats | None = None) -> Floats:
        """Times from 0 to the window: each jump and kink of an expression, and more around a narrow pulse."""
        if self.chain.is_discrete:
            require_room(self.window)
            return np.arange(self.window + 1.0)
        values = self.values if values is None else values
        if (key := (tuple(exprs), pieces, values.tobytes(), len(self))) in self._breaks:
            return self._breaks[key]
        numbers = [*values, *self.points, 0.0, *self.settings[:, 0]]
        cases = dict(zip((symbol for group in self._symbols for symbol in group), numbers, strict=True))
        times = np.linspace(0, self.window, pieces + 1)
        try:
            times = np.union1d(times, crossings(exprs, TIME, cases, times, _MOST_PIECES)[1])
            times = resolved(exprs, TIME, cases, times, _MOST_PIECES)
        except TooManyCellsError:
            raise InputError(
                f"what depends on 'time' changes over {_MOST_PIECES:,} times by time {self.window:g}. "
                "Use a shorter 'horizon' or a smoother function."
            ) from None
        is_apart = np.diff(times) > 1e-13 * self.window
        return self._breaks.setdefault(key, times[np.r_[True, is_apart[1:], True]])

    def probe_times(self) -> Floats:
        """Times enough to see every move that ever happens in the window."""
        if not self.chain.is_timed:
            return np.zeros(1)
        breaks = self.breaks([move.weight for move in self.chain.moves])
        return breaks[:-1] if self.chain.is_discrete else breaks[:-1] + np.diff(breaks) / math.e

    def _axis(self, index: int, variable: StateVariable) -> Floats:
        if variable.listed:
            return np.array(variable.listed)
        ends = [variable.low, variable.low if variable.high is None else variable.high]
        low, high = map(float, vectorised(ends, self.chain.parameter_symbols)(self.values))
        if not (low.is_integer() and high.is_integer() and low <= high):
            message = f"the range from {low:g} to {high:g} must run upwards between whole numbers."
            raise InputError(message, ("model", "states"))
        if abs(low) > _MOST_WHOLE:
            raise InputError(
                f"a range must start within {_MOST_WHOLE:g} of 0. Shift it.", ("model", "states")
            )
        if variable.is_open:
            high = (low if self.roots is None else max(low, self.roots[index].max())) + self.depths[index]
        return np.arange(low, min(high, low + MOST_STATES) + 1)

    def _enumerate(self) -> None:
        self._axes = [self._axis(index, variable) for index, variable in enumerate(self.chain.variables)]
        if math.prod(map(len, self._axes)) > MOST_STATES:
            raise InputError(
                f"the model needs over {MOST_STATES:,} states. Narrow a range, or give an open one an end.",
                ("model", "states"),
            )
        self.points = np.array([grid.ravel() for grid in np.meshgrid(*self._axes, indexing="ij")])
        self._codes = np.arange(self.points.shape[1])

    def _misses_initial_mass(self) -> bool:
        if self.chain.initial is None or len(self) * 2 ** len(self._axes) > MOST_STATES // 2:
            return False
        return bool(self.evaluate([self.chain.initial]).sum() < 1 - 1e-12)

    def _is_ever_nonzero(
        self, expr: sp.Expr, states: Ints | None = None, times: Floats | None = None
    ) -> Bools:
        tried = [self.values, self._nudged] if self.varied and expr.has(*self.varied) else [self.values]
        batches = self.batches(len(self)) if expr.has(*self.chain.covariates) else [self.settings[:, :1]]
        found = (self.evaluate([expr], states, each, times, batch)[0] for batch in batches for each in tried)
        return np.any([(each != 0).any(1) for each in found], axis=0)

    def _starts(self) -> Bools:
        starts = np.zeros(len(self), dtype=bool)
        if self.roots is not None:
            roots = self.locate(self.roots)
            starts[roots[roots >= 0]] = True
        elif self.chain.initial is not None:
            starts = self._is_ever_nonzero(self.chain.initial)
        return starts

    def _connect(self) -> None:
        chain, times, parts = self.chain, self.probe_times(), []
        running = self.copies() > 0 if chain.kind == "gsmp" else np.ones((len(self), 1), dtype=bool)
        for index, move in enumerate(chain.moves):
            is_live = self._is_ever_nonzero(move.weight, times=times if move.weight.has(TIME) else None)
            source = np.flatnonzero(is_live & running[:, move.event])
            target = self.locate(self.evaluate(move.target, source)[:, :, 0])
            edges = np.array([source * len(chain.events) + move.event, target, np.full_like(source, index)])
            parts.append(edges[:, source != target] if chain.kind == "ctmc" else edges)
        edges = np.concatenate(parts, axis=1)
        self.row, self.target, self.move = np.ascontiguousarray(edges[:, np.argsort(edges[0], kind="stable")])
        self.source = self.row // len(chain.events)
        # The edges of state s and event e are first[r] to first[r + 1], where r = s * events + e.
        self.first = np.searchsorted(self.row, np.arange(len(self) * len(chain.events) + 1))
        self.edges_of = [np.flatnonzero(self.move == index) for index in range(len(chain.moves))]

    def _refuse_leaks(self) -> None:
        for edge in np.flatnonzero(self.target == OUTSIDE)[:1]:
            move = self.chain.moves[self.move[edge]]
            target = self.chain.show(self.evaluate(move.target, self.source[[edge]])[:, 0, 0])
            times, source = self.probe_times(), self.source[[edge]]
            is_dormant = not any(
                self.evaluate([move.weight], source, None, times, each).any() for each in self.batches(1)
            )
            once = "once a parameter changes, " if is_dormant else ""
            raise InputError(
                f"{once}from state {self.show(source[0])} this move leads to {target}, which is out of "
                "the state space. Add a 'when' that rules it out, or add the state.",
                (*move.key, "to"),
            )
