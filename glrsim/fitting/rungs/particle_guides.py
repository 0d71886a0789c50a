"""Chooses the inputs that a filter solves its rows for, by how many particles then survive."""

from contextlib import suppress
from itertools import zip_longest

import sympy as sp

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.derive.particles.cargo import Cargo
from glrsim.derive.particles.guided import Guided, Pivots
from glrsim.derive.particles.records import RowKinds
from glrsim.errors import NotApplicableError
from glrsim.likelihood.particle.columns import row_kinds
from glrsim.likelihood.particle.filtered import typical_effective_share
from glrsim.likelihood.particle.passes import Derivation
from glrsim.model.process import Process, inputs_behind

_GOOD_SHARE = 0.3  # of the particles; while they stay effective, no other pivot is derived
_WORTHWHILE = 1.5  # times the effective size, for which another filter is compiled
_MOST_TRIED = 3


class Guides:
    """A model's derivations. Each is made once, when some data need it."""

    def __init__(self, model: Process, wrt: tuple[sp.Symbol, ...]) -> None:
        self.model, self.wrt = model, wrt
        self.spaces: dict[RowKinds, Cargo] = {}
        self.made: dict[tuple[RowKinds, Pivots | None, bool], Guided] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "spaces": {}, "made": {}}

    def derived(self, data: Dataset, pivots: Pivots | None = None, has_scores: bool = True) -> Guided:
        """Raises NotApplicableError."""
        kinds = row_kinds(self.model, data)
        if kinds not in self.spaces:
            self.spaces[kinds] = Cargo(self.model, kinds)
        if (key := (kinds, pivots, has_scores)) not in self.made:
            self.made[key] = Guided(self.spaces[kinds], self.wrt * has_scores, pivots)
        return self.made[key]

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

    def best(self, usual: Derivation, data: Dataset, values: Floats) -> Derivation:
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
