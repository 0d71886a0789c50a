"""What each particle carries from row to row, and how much of it the data decide."""

from collections.abc import Callable
from functools import cached_property

import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.crossings import moves_with
from glrsim.distributions.inputs import Input, inputs_behind, start_value, uniform_input
from glrsim.likelihood.particle.records import CellSymbols, Recorded, RowKinds, recalled_ends
from glrsim.models.process.definition import Process
from glrsim.symbolic.nodes import replaced, symbols_in


class ParticleState:
    """A model's step for data of these kinds. `names` are the carried values that matter."""

    def __init__(self, model: Process, kinds: RowKinds) -> None:
        self.model, self.kinds, self.parameters = model, kinds, model.parameter_symbols
        step = model.last_substep
        self.cells = [CellSymbols.of(k) for k in range(len(step.outputs))]
        exact = [k for k in range(len(step.outputs)) if kinds.of(k) == {Recorded.POINT}]
        moved = {**step.carried, **{model.previous[k]: self.cells[k].value for k in exact}}
        self.shown = (*(each.symbol for each in model.states), *(each.symbol for each in model.per_subject))
        needed = {*self.shown, *self._behind(*step.outputs)}
        while more := self._behind(*(moved[each] for each in needed if each in moved)) - needed:
            needed |= more
        self.names = (*self.shown, *(each for each in moved if each in needed and each not in self.shown))
        self.moved = tuple(moved[each] for each in self.names)
        self.inputs = inputs_behind(sp.Tuple(*step.outputs, *self.moved), step.inputs)
        self.start_inputs, self.starts = self._start()
        ends = (end for each in model.recalled for end in recalled_ends(each))
        self.given = (*(each for cell in self.cells for each in cell), *model.covariates, *ends)

    def _behind(self, *exprs: sp.Expr) -> set[sp.Symbol]:
        inputs = inputs_behind(sp.Tuple(*exprs), self.model.last_substep.inputs)
        return set(symbols_in(*exprs, *(x for each in inputs for x in each.law.arguments)))

    def _start(self) -> tuple[tuple[Input, ...], tuple[sp.Expr, ...]]:
        """A value that the fit takes as given is anywhere in its interval."""
        model, inputs = self.model, list[Input]()
        known = {each: sp.S.Zero for each, start in model.starts.items() if start is None}
        for each, (of, back) in model.recalled.items():
            if back <= model.given_rows:
                known[each], high = recalled_ends(each)
                if isinstance(of, int) and not self.kinds.has_exact_start:
                    inputs.append(uniform_input(f"within {each}"))
                    known[each] += (high - known[each]) * inputs[-1].symbol
        starts = tuple(
            known[each] if each in known else replaced(start_value(model.starts[each]), known)
            for each in self.names
        )
        inputs += [each.substituted(known) for each in model.start_inputs]
        return inputs_behind(sp.Tuple(*starts), inputs), starts

    @cached_property
    def hidden(self) -> frozenset[sp.Symbol]:
        """The inputs and the carried values that differ between particles."""
        return self._reached({each.symbol for each in (*self.inputs, *self.start_inputs)}, sp.Basic.has)

    @cached_property
    def diffuse(self) -> frozenset[sp.Symbol]:
        """Those of them that are not confined to a lattice."""
        inputs = (*self.inputs, *self.start_inputs)
        return self._reached({each.symbol for each in inputs if not each.law.is_discrete}, moves_with)

    def _reached(self, found: set[sp.Symbol], depends: Callable[..., bool]) -> frozenset[sp.Symbol]:
        sources = list(zip(self.names, zip(self.moved, self.starts, strict=True), strict=True))
        while more := {
            name
            for name, exprs in sources
            if name not in found and any(depends(x, each) for x in exprs for each in symbols_in(x) & found)
        }:
            found |= more
        return frozenset(found)

    @cached_property
    def _requirements(self) -> list[sp.Expr]:
        every = (x for each in (*self.inputs, *self.start_inputs) for x in each.law.required.values())
        return [x for x in every if not x.is_number and symbols_in(x) <= set(self.parameters)]

    def is_defined(self, values: Floats) -> bool:
        """Whether the arguments of the inputs' laws are valid, as far as the parameters alone decide."""
        return all(x > 0 for x in vectorised(self._requirements, self.parameters)(values))
