"""Chooses the inputs that a filter solves its rows for, by how many particles then survive."""

from contextlib import suppress
from itertools import zip_longest

import sympy as sp

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import inputs_behind
from glrsim.errors import NotApplicableError
from glrsim.likelihood.particle.filtered import typical_effective_share
from glrsim.likelihood.particle.proposal import Pivots, Proposal
from glrsim.likelihood.particle.records import RowKinds, row_kinds
from glrsim.likelihood.particle.state import ParticleState
from glrsim.models.process.definition import Process

_GOOD_SHARE = 0.3  # of the particles; while they stay effective, no other pivot is derived
_WORTHWHILE = 1.5  # times the effective size, for which another filter is compiled
_MOST_TRIED = 3


class Proposals:
    """A model's derivations. Each is made once, when some data need it."""

    def __init__(self, model: Process, wrt: tuple[sp.Symbol, ...]) -> None:
        self.model, self.wrt = model, wrt
        self.spaces: dict[RowKinds, ParticleState] = {}
        self.made: dict[tuple[RowKinds, Pivots | None, bool, bool], Proposal] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "spaces": {}, "made": {}}

    def derived(
        self, data: Dataset, pivots: Pivots | None = None, has_scores: bool = True, is_external: bool = False
    ) -> Proposal:
        """Raises NotApplicableError."""
        kinds = row_kinds(self.model, data)
        if kinds not in self.spaces:
            self.spaces[kinds] = ParticleState(self.model, kinds)
        if (key := (kinds, pivots, has_scores, is_external)) not in self.made:
            self.made[key] = Proposal(self.spaces[kinds], self.wrt * has_scores, pivots, is_external)
        return self.made[key]

    def smoothest(self, data: Dataset, pivot: str | None) -> list[Proposal]:
        """One for each pivot of a lone output's noise, of those that leave the fewest parameters rough."""
        usual = self.derived(data, (pivot,) * len(self.model.outputs) if pivot else None)
        if pivot or self.model.outputs[1:] or not usual.noises or not usual.noises[0].pivots[1:]:
            return [usual]
        options = [self.derived(data, (name,)) for name in usual.noises[0].pivots]
        fewest = min((each.rough for each in options), key=sum)
        return [each for each in options if (each.rough == fewest).all()]

    @property
    def choices(self) -> list[Pivots]:
        """Each output's continuous inputs, those of the move first. All outputs change pivots at once."""
        step, moving = self.model.last_substep, self.model.move_inputs
        behind = (reversed(inputs_behind(output, step.inputs)) for output in step.outputs)
        names = (
            [x.name for x in sorted(each, key=lambda x: x not in moving) if x.law.is_continuous]
            for each in behind
        )
        return list(zip_longest(*names))[:_MOST_TRIED]

    def best(self, usual: Proposal, data: Dataset, values: Floats) -> Proposal:
        """The usual derivation, unless few of its particles are effective and another's are."""
        if not (self.choices and usual.space.is_defined(values)):
            return usual
        if (share := typical_effective_share(usual, values, data)) > _GOOD_SHARE:
            return usual
        shares = {}
        for pivots in self.choices:
            with suppress(NotApplicableError):
                shares[pivots] = typical_effective_share(self.derived(data, pivots, False), values, data)
        better = [each for each in shares if shares[each] > _WORTHWHILE * share]
        for pivots in sorted(better, key=lambda each: -shares[each]):
            with suppress(NotApplicableError):
                if not ((found := self.derived(data, pivots)).rough & ~usual.rough).any():
                    return found
        return usual
