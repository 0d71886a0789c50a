"""Observed states, as pairs of one subject's successive observations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from glrsim.arrays import Bools, Floats, Ints
from glrsim.model.chain.space import Space


@dataclass(frozen=True)
class Panel:
    """Rows in the order in which they were given. A subject's rows need not be adjacent."""

    points: Floats  # (variables, rows)
    times: Floats
    subjects: Ints

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The earlier and the later row of each pair."""
        order = np.argsort(self.subjects, kind="stable")
        same = np.diff(self.subjects[order]) == 0
        return order[:-1][same], order[1:][same]

    @cached_property
    def gaps(self) -> Floats:
        earlier, later = self.pairs
        return self.times[later] - self.times[earlier]


@dataclass(frozen=True)
class Transitions:
    """A panel's pairs, with the states as indices into a space."""

    source: Ints
    target: Ints
    gaps: Floats

    @classmethod
    def of(cls, panel: Panel, space: Space) -> "Transitions":
        states, (earlier, later) = space.locate(panel.points), panel.pairs
        # Gaps that differ by rounding alone, as 0.3 − 0.2 and 0.1 do, then share their work.
        mantissa, exponent = np.frexp(panel.gaps)
        return cls(states[earlier], states[later], np.ldexp(np.round(mantissa * 2**36), exponent - 36))

    def __len__(self) -> int:
        return len(self.gaps)

    @cached_property
    def cells(self) -> tuple[Ints, Floats, Ints]:
        """The source and the gap of each distinct (source, gap), and the cell of each pair."""
        distinct, cell = np.unique([self.source, self.gaps], axis=1, return_inverse=True)
        return distinct[0].astype(np.int64), distinct[1], cell.ravel()

    def forbidden(self, space: Space, in_one_move: bool) -> Bools:
        """The pairs that no sequence of moves joins, or no single move."""
        graph = space.graph(np.ones(len(space.source), dtype=bool))
        if in_one_move:
            stays = (self.source == self.target) & (
                (np.diff(space.first)[self.source] == 0) | (not space.chain.is_discrete)
            )
            return ~stays & (graph[self.source, self.target] == 0)
        _, component = csgraph.connected_components(graph, connection="strong")
        forbidden = component[self.source] != component[self.target]
        for state in np.unique(self.source[forbidden]):
            rows = np.flatnonzero(forbidden & (self.source == state))
            later = csgraph.breadth_first_order(graph, state, return_predecessors=False)
            forbidden[rows] = ~np.isin(self.target[rows], later, kind="table")
        return forbidden
