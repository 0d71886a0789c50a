"""Observed states, as pairs of one subject's successive observations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from glrsim.arrays import Bools, Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError
from glrsim.likelihood.base import Parameters
from glrsim.model.chain.definition import Chain
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import edge_weights


@dataclass(frozen=True)
class Transitions:
    """The data's pairs, with the states as indices into a space."""

    source: Ints
    target: Ints
    gaps: Floats

    @classmethod
    def of(cls, data: Dataset, space: Space) -> "Transitions":
        states, (earlier, later) = space.locate(data.values), data.pairs
        # Gaps that differ by rounding alone, as 0.3 − 0.2 and 0.1 do, then share their work.
        mantissa, exponent = np.frexp(data.gaps)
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


class ObservedChain:
    """The states that the data lead to, and the moves seen. Raises InputError for a forbidden one."""

    def __init__(
        self, chain: Chain, parameters: Parameters, start: Floats, data: Dataset, continuous: bool
    ) -> None:
        self.parameters, self.data, self.continuous = parameters, data, continuous and not chain.is_discrete
        self.space = space = Space(chain, parameters.at(start), parameters.wrt, roots=data.values)
        edge_weights(space, space.values, parameters.wrt)
        for row in np.flatnonzero(space.locate(data.values) < 0)[:1]:
            message = f"{chain.show(data.values[:, row])} is not among the model's states."
            raise InputError(f"{message} Add it to 'states', or correct the row.", place=data.place(row))
        self.moves = moves = Transitions.of(data, space)
        in_one_move = (moves.gaps == 1) if chain.is_discrete else self.continuous
        forbidden = moves.forbidden(space, False) | (in_one_move & moves.forbidden(space, True))
        for pair in np.flatnonzero(forbidden)[:1]:
            others = f" (and {forbidden.sum() - 1:,} more of the observed moves)" * bool(forbidden.sum() > 1)
            raise InputError(
                f"the model forbids {self.name_move(pair)}{others}. Add a transition, or correct the row.",
                place=data.place(data.pairs[1][pair]),
            )

    def name_move(self, pair: int) -> str:
        before, after = (self.space.chain.show(self.data.values[:, rows[pair]]) for rows in self.data.pairs)
        return f"the move from state {before} to {after}"

    def is_valid(self, theta: Floats) -> bool:
        """Whether no rate or probability is out of its range."""
        try:
            edge_weights(self.space, self.parameters.at(theta))
        except InputError:
            return False
        return True
