"""The likelihood of a chain however it was recorded, by the forward algorithm (Jackson et al. 2003).

Some moves are entries, whose times are rows: those under `entered_exactly`, or all in a continuous path. With
Q split into the entries E and the rest W, a pair of rows t apart takes the law α of the true state to

    α exp(W t) diag(b)  at a visit,  and  α exp(W t) E diag(b)  at an entry,

where b is the probability of the record in each state, and Q has the earlier row's covariates. A dtmc has
W^t and W^(t−1) E. The sum of the result is the row's probability or density, given the earlier rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.likelihood.chain import forward_kernels
from glrsim.likelihood.chain.expectations import require_feasible
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.chain.transitions import Transitions, numbered
from glrsim.models.chain import recording
from glrsim.models.chain.space import BATCH_ENTRIES
from glrsim.models.chain.tables import Symbols, edge_weights, initial_law, row_sums

Weights = Callable[[Floats], Floats]  # from settings to (1 + P, edges, settings)
Readings = Callable[[Ints], tuple[Floats, Floats]]  # from records to what `record_chances` gives

_SHORT_SERIES = 20  # terms, for a mean of one or two jumps
_LEAST_JUMPS = 1e-3  # in the longest gap: a rate to divide by where nothing moves
_MOST_TRACED_STATES = 100  # beyond it, a possible move's probability may underflow


class Passage(NamedTuple):
    """For each distinct pair, given the earlier rows."""

    chance: Floats  # (pairs, 1 + P): of the record, then its slopes
    lasting: Floats  # the probability of no entry before the row
    of_kind: Floats  # the sum of `chance` over all records
    below: Floats  # and over those that sort lower
    laws: Floats  # (pairs, states or 0): of the true state, given the record too


class _Batch:
    """Successive pairs, with the settings, records and cells that occur among them numbered anew."""

    def __init__(self, moves: Transitions, discrete: bool) -> None:
        self.source, self.is_entry = moves.source, moves.is_entry
        self.settings, setting = np.unique(moves.setting, return_inverse=True)
        self.records, self.record = np.unique(moves.record, return_inverse=True)
        waits = np.round(moves.gaps) - moves.is_entry if discrete else moves.gaps
        firsts, self.cell = numbered([setting, waits], len(moves))
        self.setting, self.waits, self.uses = setting[firsts], waits[firsts], np.bincount(self.cell)


class Forward:
    """The distinct pairs of a data set, in batches whose tables have a bounded size."""

    def __init__(self, seen: ObservedChain) -> None:
        self.seen, space, moves = seen, seen.space, seen.distinct
        self.discrete, states = space.chain.is_discrete, np.arange(len(space))
        is_entry = recording.entry_edges(space) | seen.continuous
        kinds = np.where(space.target < 0, 2, is_entry)  # a move beyond the space only ends a stay
        self.order = np.argsort(kinds, kind="stable")
        self.waits, self.entries = (len(space) + int((kinds <= kind).sum()) for kind in (0, 1))
        edges = np.column_stack([space.source, space.target])[self.order]
        self.edges = np.vstack([np.column_stack([states, states]), edges])
        tables = space.settings.shape[1] * len(edges) + seen.records.shape[1] * len(space)
        room = BATCH_ENTRIES // (1 + len(seen.parameters.free))
        length = len(moves) if tables <= room else max(room // len(self.edges), 1)
        self.batches = [_Batch(moves[at : at + length], self.discrete) for at in range(0, len(moves), length)]

    def passage(
        self, values: Floats, wrt: Symbols, readings: Readings | None = None, with_laws: bool = False
    ) -> Passage:
        """Raises InputError where the model is invalid."""
        seen, space = self.seen, self.seen.space

        def own_readings(records: Ints) -> tuple[Floats, Floats]:
            settings = space.settings[:, seen.record_settings[records]]
            return recording.record_chances(space, seen.records[:, records], settings, values, wrt)

        return self._run(
            lambda settings: edge_weights(space, values, wrt, settings=settings),
            readings or own_readings,
            self._initial(values, wrt),
            with_laws=with_laws,
        )

    def means(self, function: Floats, values: Floats, wrt: Symbols) -> Floats:
        """(1 + P, pairs): the mean of a function of the later state, given a known earlier one."""

        def readings(records: Ints) -> tuple[Floats, Floats]:
            table = np.zeros((1 + len(wrt), len(function), len(records)))
            table[0] = function[:, None]
            return table, table[0]

        return self.passage(values, wrt, readings).chance.T

    def refuse_forbidden(self) -> None:
        """Raises InputError for a row that is impossible whatever the parameters."""
        seen, space = self.seen, self.seen.space
        if len(space) > _MOST_TRACED_STATES:
            return

        def even(settings: Floats) -> Floats:
            shares = 1 / np.diff(space.first)[space.source]
            return np.repeat(shares[None, :, None], settings.shape[1], axis=2)

        def possible(records: Ints) -> tuple[Floats, Floats]:
            table = recording.possible_records(space, seen.records[:, records]).astype(float)
            return table[None], table

        starts = self._initial(space.values, seen.parameters.wrt).any(1, keepdims=True)
        seen.refuse(self._run(even, possible, np.array(starts, float), longest=len(space)).chance[:, 0] == 0)

    def _initial(self, values: Floats, wrt: Symbols) -> Floats:
        """(states, 1 + P), and zero if first states are given."""
        if not self.seen.misreads_first:
            return np.zeros((len(self.seen.space), 1 + len(wrt)))
        return np.array(initial_law(self.seen.space, values, wrt).T, order="C")

    def _run(
        self,
        weights: Weights,
        readings: Readings,
        initial: Floats,
        longest: int | None = None,
        with_laws: bool = False,
    ) -> Passage:
        """With `longest`, no wait is longer than that, and in continuous time all are 1."""
        space, count, orders = self.seen.space, len(self.seen.distinct), initial.shape[1]
        law, results, ranks = np.zeros((len(space), orders)), np.zeros((count, orders)), np.zeros((count, 3))
        done, laws = 0, np.zeros((count, len(space) * with_laws))
        for batch in self.batches:
            waits = batch.waits
            if longest:
                waits = np.minimum(waits, longest) if self.discrete else np.sign(waits)
            table = np.ascontiguousarray(weights(space.settings[:, batch.settings]))
            rates = np.ones(len(batch.settings))
            if not self.discrete:
                rates = np.maximum(row_sums(space, table[0]).max(0), _LEAST_JUMPS / (waits.max() or 1))
            jumps, rows = rates[batch.setting] * waits, slice(done, done + len(batch.cell))
            by_matrix, slots, work = self._choose(jumps, batch.uses, orders)
            require_feasible(len(space), jumps.max(), work)
            pairs = batch.source, batch.cell, batch.record, batch.is_entry
            cells = batch.setting, jumps, by_matrix, np.empty((slots, len(space), len(space), orders))
            moves = table, rates, self.order, self.edges, self.waits, self.entries
            records = (np.array(each.T, order="C") for each in readings(batch.records))
            forward_kernels.forward(
                law,
                initial,
                *pairs,
                *cells,
                *moves,
                *records,
                self.discrete,
                results[rows],
                ranks[rows],
                laws[rows],
            )
            done = rows.stop
        return Passage(results, ranks[:, 0], ranks[:, 1], ranks[:, 2], laws)

    def _choose(self, jumps: Floats, uses: Ints, orders: int) -> tuple[np.ndarray, int, float]:
        """The cells in which a matrix beats a series for each pair, the matrices to keep, and the work."""
        size, edges = len(self.seen.space), self.waits
        room = min(BATCH_ENTRIES // (size**2 * orders), len(jumps))
        if edges == size and not self.discrete:
            return np.zeros(len(jumps), dtype=bool), 0, 0.0
        terms, short = (jumps, 1) if self.discrete else (2 * jumps + _SHORT_SERIES, _SHORT_SERIES)
        series = uses * terms * edges
        matrix = size * short * edges + np.log2(np.maximum(jumps, 1)) * size**3 + uses * size**2
        if room < len(jumps):  # a matrix may be pushed out before its next use
            matrix = matrix + (uses - 1) * (1 - room / len(jumps)) * (matrix - uses * size**2)
        by_matrix = (matrix < series) & (room > 0)
        return (
            by_matrix,
            (room + 1) * bool(by_matrix.any()),
            orders * np.where(by_matrix, matrix, series).sum(),
        )
