"""Recorded states, as pairs of one subject's successive rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from glrsim.arrays import Bools, Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.models.chain.space import Space

UNKNOWN = -1  # the true state behind a missing or doubtful record
INITIAL = -2  # as a source: the state has the initial law

_GAP_BITS = 36  # gaps that differ by rounding alone, as 0.3 − 0.2 and 0.1 do, then share their work


def numbered(columns: Iterable[np.ndarray], length: int) -> tuple[Ints, Ints]:
    """The first row with each distinct combination of values, in sorted order, and each row's number."""
    firsts, numbers = np.zeros(min(length, 1), dtype=np.int64), np.zeros(length, dtype=np.int64)
    for column in columns:
        distinct, own = np.unique(column, return_inverse=True)
        if len(distinct) > 1:
            _, firsts, numbers = np.unique(numbers * len(distinct) + own, True, True)
    return firsts, numbers


def usable_rows(data: Dataset) -> Ints:
    """One subject after another, each from its first whole record, which a fit takes as given."""
    rows = data.in_order(False)
    wholes = np.cumsum(~np.isnan(data.values[:, rows]).any(0))
    begins = np.flatnonzero(np.diff(data.levels_of(None)[rows], prepend=-1))
    return rows[wholes > np.repeat(np.append(0, wholes)[begins], np.diff(begins, append=len(rows)))]


def telling_rows(data: Dataset, rows: Ints, setting: Ints) -> Ints:
    """Without a subject's later rows that record nothing, unless the covariates of a move change there."""
    subjects, is_blank = data.levels_of(None)[rows], np.isnan(data.values[:, rows]).all(0)
    records = np.cumsum(~is_blank)
    is_trailing = records == records[np.searchsorted(subjects, subjects, side="right") - 1]
    is_first = np.diff(subjects, prepend=-1) != 0
    return rows[is_first | ~is_blank | (~is_trailing & (np.diff(setting[rows], prepend=-1) != 0))]


def rounded_gaps(gaps: Floats) -> Floats:
    mantissa, exponent = np.frexp(gaps)
    return np.ldexp(np.round(mantissa * 2**_GAP_BITS), exponent - _GAP_BITS)


@dataclass(frozen=True)
class Transitions:
    """Pairs of rows, with the true states as indices into a space, or UNKNOWN.

    A pair whose source is unknown continues the one before it. A stretch is a run of pairs that begins with
    a known source, and is independent of the others. A first record that may be wrong is paired with
    itself, from the source INITIAL.
    """

    source: Ints
    target: Ints
    gaps: Floats
    setting: Ints  # the covariates of the earlier row, which hold until the later one
    record: Ints  # the later row's, numbered together with the covariates that its errors depend on
    is_entry: Bools  # the later row is the very moment of a move

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, which: slice | Ints) -> "Transitions":
        columns = self.source, self.target, self.gaps, self.setting, self.record, self.is_entry
        return Transitions(*(column[which] for column in columns))  # type: ignore[arg-type]

    @cached_property
    def cells(self) -> tuple[Ints, Floats, Ints]:
        """The source and the gap of each distinct (source, gap), and the cell of each pair."""
        firsts, cell = numbered([self.source, self.gaps], len(self))
        return self.source[firsts], self.gaps[firsts], cell

    def first_equals(self) -> Ints:
        """For each pair, the same pair of the first stretch that equals its own."""
        columns = [self.source, self.gaps, self.setting, self.record, self.is_entry]
        firsts, codes = numbered(columns, len(self))
        begins = np.flatnonzero(self.source != UNKNOWN)
        lengths, seen = np.diff(begins, append=len(self)), dict[bytes, int]()
        if len(begins) == len(self):
            return firsts[codes]
        models = [
            seen.setdefault(codes[at : at + n].tobytes(), at)
            for at, n in zip(begins.tolist(), lengths.tolist(), strict=True)
        ]
        return np.arange(len(self)) + np.repeat(models - begins, lengths)

    def forbidden(self, space: Space, in_one_move: bool) -> Bools:
        """The pairs of known states that no sequence of moves joins, or no single move."""
        graph = space.graph(np.ones(len(space.source), dtype=bool))
        known = (self.source >= 0) & (self.target >= 0)
        if in_one_move:
            stays = (self.source == self.target) & (
                (np.diff(space.first)[self.source] == 0) | (not space.chain.is_discrete)
            )
            return known & ~stays & (graph[self.source, self.target] == 0)
        _, component = csgraph.connected_components(graph, connection="strong")
        forbidden = known & (component[self.source] != component[self.target])
        for state in np.unique(self.source[forbidden]):
            rows = np.flatnonzero(forbidden & (self.source == state))
            later = csgraph.breadth_first_order(graph, state, return_predecessors=False)
            forbidden[rows] = ~np.isin(self.target[rows], later, kind="table")
        return forbidden
