"""A chain together with its data, checked against each other."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np

from glrsim.arrays import Bools, Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError
from glrsim.inference.likelihood import Parameters
from glrsim.likelihood.chain.transitions import (
    INITIAL,
    UNKNOWN,
    Transitions,
    numbered,
    rounded_gaps,
    telling_rows,
    usable_rows,
)
from glrsim.models.chain import recording
from glrsim.models.chain.definition import Chain
from glrsim.models.chain.space import Space
from glrsim.models.chain.tables import initial_law


def settings_of(chain: Chain, covariates: Mapping[str, Floats], rows: int) -> tuple[Floats, Ints]:
    """The distinct combinations of the chain's covariates, as (covariates, settings), and each row's."""
    table = np.array([covariates[str(name)] for name in chain.covariates]).reshape(-1, rows)
    firsts, setting = numbered(table, rows)
    return table[:, firsts], setting


class ObservedChain:
    """The states that the data lead to, and the moves seen. Raises InputError for a forbidden one.

    `moves` has the pairs of the rows `earlier` and `later`. Equal stretches of them are computed once: pair
    i is pair `which[i]` of `distinct`, and those occur `counts` times.
    """

    def __init__(
        self, chain: Chain, parameters: Parameters, start: Floats, data: Dataset, continuous: bool
    ) -> None:
        self.parameters, self.start, self.data = parameters, start, data
        self.continuous, is_whole = continuous and not chain.is_discrete, ~np.isnan(data.values).any(0)
        settings, self.setting = settings_of(chain, data.covariates, len(data))
        space_from = partial(Space, chain, parameters.at(start), parameters.wrt, settings=settings)
        space = space_from(roots=data.values[:, is_whole])
        self.misreads_first = recording.misreads_first(space)
        if self.misreads_first and space.is_pruned:
            space = space_from(roots=np.hstack([data.values[:, is_whole], space_from().points]))
        self.space = space
        recording.check_every_setting(space, space.values, parameters.wrt)
        recording.require_meaning(space, self.continuous)
        self._number_records()
        self._pair_rows()
        equal = self.moves.first_equals()
        self.kept, self.which = np.unique(equal, return_inverse=True)
        self.distinct, self.counts = (
            self.moves[self.kept],
            np.bincount(self.which, self.weights).astype(float),
        )
        moves = self.distinct
        in_one_move = (moves.gaps == 1) if chain.is_discrete else self.continuous
        self.refuse(moves.forbidden(space, False) | (in_one_move & moves.forbidden(space, True)))

    def like(self, data: Dataset) -> "ObservedChain":
        if data is self.data:
            return self
        return ObservedChain(self.space.chain, self.parameters, self.start, data, self.continuous)

    @cached_property
    def is_plain(self) -> bool:
        """Whether one generator moves between known states, and `entered_exactly` has no bearing."""
        chain, is_hidden = self.space.chain, bool((self.distinct.target == UNKNOWN).any())
        has_entries = bool(chain.entered_exactly) and not self.continuous
        return not (chain.covariates or chain.recorded or has_entries or is_hidden)

    @property
    def shown_sources(self) -> Ints:
        """The state that each pair's earlier row shows, rightly or not. Negative if it shows none."""
        return self._states[self._record[self.earlier]]

    def _number_records(self) -> None:
        """Sets the distinct `records` with their `record_settings`, and each row's."""
        space, data = self.space, self.data
        chain = space.chain
        varies = any(each.probability.has(*chain.covariates) for each in chain.recorded)
        firsts, self._record = numbered([*data.observed.low, self.setting * varies], len(data))
        self.records, self.record_settings = data.values[:, firsts], self.setting[firsts]
        is_whole = np.isnan(self.records).sum(0) == 0
        self._states = np.where(is_whole, space.locate(np.nan_to_num(self.records)), UNKNOWN)
        known = self._states >= 0
        self.records[:, known] = space.points[:, self._states[known]]
        self._groups = np.where(known, recording.entry_groups(chain, np.nan_to_num(self.records)), -1)
        groups = recording.entry_groups(chain, space.points)
        examples, pattern = numbered(data.observed.low[:, firsts], len(firsts))
        for example in examples[~is_whole[examples]]:
            own = pattern == pattern[example]
            options = np.unique(groups[recording.possible_records(space, self.records[:, [example]])[:, 0]])
            known[own], self._groups[own] = len(options) > 0, options[0] if len(options) == 1 else -1
        for row in np.flatnonzero(~known[self._record])[:1]:
            message = f"{chain.show(data.values[:, row])} is not among the model's states."
            raise InputError(f"{message} Add it to 'states', or correct the row.", place=data.place(row))

    def _pair_rows(self) -> None:
        data = self.data
        rows = data.in_order(False) if self.misreads_first else usable_rows(data)
        if not self.continuous:
            rows = telling_rows(data, rows, self.setting)
        is_first = np.diff(data.levels_of(None)[rows], prepend=-1) != 0
        is_given = is_first & (not self.misreads_first)
        record, after = self._record[rows], np.flatnonzero(~is_given)
        is_known = is_given | recording.is_certain(self.space.chain, self.records)[record]
        states, times = np.where(is_known, self._states[record], UNKNOWN), data.times
        before = after - ~is_first[after]
        earlier, later = rows[before], rows[after]
        sources = np.where(is_first[after], INITIAL, states[before])
        is_entry = (
            self._jumps(rows, after, states) if self.continuous else self._entries(rows, is_first)[after]
        )
        assert times is not None
        gaps = rounded_gaps(times[later] - times[earlier])
        moves = Transitions(sources, states[after], gaps, self.setting[earlier], record[after], is_entry)
        weights = np.ones(len(later)) if data.weights is None else data.weights[later]
        for pair in np.flatnonzero((moves.source == UNKNOWN) & (np.diff(weights, prepend=0) != 0))[:1]:
            raise InputError(
                f"the true state at the row before ({data.place(earlier[pair])}) is unknown, so the two rows "
                "count together, but their weights differ. Give all of a subject's rows one weight.",
                place=data.place(later[pair]),
            )
        self.moves, self.weights, self.earlier, self.later = moves, weights, earlier, later

    def _entries(self, rows: Ints, is_first: Bools) -> Bools:
        """A subject's first row in a state under `entered_exactly` is the moment of entry."""
        groups, is_entry = self._groups[self._record[rows]], np.zeros(len(rows), dtype=bool)
        is_entry[numbered([np.cumsum(is_first), groups], len(rows))[0]] = True
        return is_entry & (groups >= 0) & ~is_first

    def _jumps(self, rows: Ints, after: Ints, states: Ints) -> Bools:
        """Every row of a continuous path is a jump, unless it repeats a known state."""
        source, target, values = states[after - 1], states[after], self.data.values
        differs = (np.abs(values[:, rows[after]] - values[:, rows[after - 1]]) > 0).any(0)
        is_last, is_hidden = np.diff(after, append=-1) != 1, (source == UNKNOWN) | (target == UNKNOWN)
        is_absorbed = (target != UNKNOWN) & (np.diff(self.space.first)[target] == 0)
        for row in rows[after][is_last & is_hidden & ~differs & ~is_absorbed][:1]:
            raise InputError(
                "with a state missing here or in the row before, this last row could be a jump or the end of "
                "the watch. Fill in the state, or end the subject's rows with two known states.",
                place=self.data.place(row),
            )
        return is_hidden | (source != target)

    def refuse(self, forbidden: Bools) -> None:
        """Raises InputError if any of the distinct pairs is forbidden."""
        count = int(forbidden[self.which].sum())
        for pair in np.flatnonzero(forbidden)[:1]:
            others = f" (and {count - 1:,} more of the observed moves)" * (count > 1)
            remedy = "Add a transition" + " or an entry under 'recorded'" * bool(self.space.chain.recorded)
            if self.distinct.source[pair] == INITIAL:
                remedy = "Give it a chance under 'initial', or remove that to take first states as given"
            raise InputError(
                f"the model forbids {self.name_move(pair)}{others}. {remedy}, or correct the row.",
                place=self.place(pair),
            )

    def place(self, pair: int) -> str:
        """Of one of the distinct pairs."""
        return self.data.place(self.later[self.kept[pair]])

    def name_move(self, pair: int) -> str:
        """One of the distinct pairs, in words."""
        chain, rows = self.space.chain, (self.earlier[self.kept[pair]], self.later[self.kept[pair]])
        before, after = (chain.show(self.data.values[:, row]) for row in rows)
        if self.distinct.source[pair] == INITIAL:
            return f"state {after} as a subject's first record"
        if self.distinct.source[pair] == UNKNOWN:
            return f"state {after} after this subject's earlier rows"
        unseen = " with no other entry in between" * (bool(chain.entered_exactly) and not self.continuous)
        return f"the move from state {before} to {after}{unseen}"

    def is_valid(self, theta: Floats) -> bool:
        """Whether no rate or probability is out of its range."""
        try:
            recording.check_every_setting(self.space, self.parameters.at(theta))
            if self.misreads_first:
                initial_law(self.space, self.parameters.at(theta))
        except InputError:
            return False
        return True
