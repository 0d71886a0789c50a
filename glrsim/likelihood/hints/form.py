"""What the form of a model tells a search about where the maxima of its likelihood lie."""

from collections.abc import Iterable
from functools import cache, partial

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.regularity import is_seamless
from glrsim.conditioning.roots import solutions
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import standardised
from glrsim.inference.likelihood import Hints, Parameters
from glrsim.likelihood.earlier import recalled_columns
from glrsim.likelihood.hints.invertibility import invertible_twin
from glrsim.likelihood.hints.regression import least_squares_starts
from glrsim.models.process.definition import Process
from glrsim.numerics.box import Box
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, replaced, symbols_in
from glrsim.symbolic.switches import Switch

_LEVELS = (0.5, 0.3, 0.7, 0.1, 0.9)  # the quantiles of the data at which a lone centre is tried


class ModelForm:
    """The parts of a process that give its likelihood several maxima."""

    def __init__(self, model: Process, parameters: Parameters) -> None:
        self.model, self.parameters, self.known = model, parameters, (*model.covariates, *model.recalled)
        laws = (x for each in (*model.inputs, *model.per_subject) for x in each.law.arguments)
        whole = sp.Tuple(*model.outputs, *(state.next for state in model.states), *laws)
        waves = symbols_in(*nodes_of(whole, (sp.sin, sp.cos)))
        self.periodic = frozenset(k for k, each in enumerate(parameters.wrt) if each in waves)
        self.roots: dict[int, list[sp.Expr]] = {}
        self.thresholds = frozenset[int]()
        for index, each in enumerate(parameters.wrt):
            moved = [node for node in nodes_of(whole, Switch) if node.surface.has(each)]
            roots = {node: self._roots(node.surface, each) for node in moved}
            if not any(roots.values()) or not all(roots[node] for node in moved if node.jumps):
                continue
            pairs = ((part, x) for x in moved if x.jumps for part in whole if part.has(x))
            is_kink = all(is_seamless(part, x.surface) for part, x in pairs)
            # One that also acts elsewhere, as a mean does, is no mere breakpoint.
            own = [*moved * is_kink, *(sign * node.surface for node in moved for sign in (1, -1))]
            if each not in symbols_in(replaced(whole, {part: sp.Dummy() for part in own})):
                self.roots[index] = [root for found in roots.values() for root in found]
                self.thresholds |= set() if is_kink else {index}

    def _roots(self, surface: sp.Expr, parameter: sp.Symbol) -> list[sp.Expr]:
        """Nothing unless the data decide the surface, and it can be solved."""
        others = symbols_in(surface) - set(self.parameters.symbols)
        if not others or not others <= set(self.known):
            return []
        return solutions(surface, parameter, sp.S.Zero) or []

    def _centres(self) -> list[int]:
        """The parameters that shift a mixture's component or a t law, for which any cluster is a hill."""
        model = self.model
        counts = {each.standard for each in model.inputs if not each.law.is_continuous}
        has_t = any(each.law.name == "student_t" for each in model.inputs)
        if model.outputs[1:] or self.known or model.states or not (counts or has_t):
            return []
        output, wrt = standardised(model.outputs[0], model.inputs), self.parameters.wrt
        parameters = set(self.parameters.symbols)

        def is_centre(each: sp.Symbol) -> bool:
            movers = symbols_in(slope := output.diff(each)) - (parameters - {each})
            return movers <= counts if movers else has_t and slope == 1

        return [index for index, each in enumerate(wrt) if is_centre(each)]

    @property
    def scanned(self) -> frozenset[sp.Symbol]:
        """The parameters whose jumps need no gradient."""
        return frozenset(self.parameters.wrt[index] for index in self.roots)

    def hints(self, data: Dataset) -> Hints:
        @cache
        def columns() -> list[Floats]:
            earlier = recalled_columns(self.model, data, self.parameters.values)
            return [*data.covariate_table(self.model.covariates), *earlier.values()]

        def breakpoints(index: int, theta: Floats) -> Floats:
            evaluate = vectorised(self.roots[index], self.parameters.symbols, self.known)
            found = np.hstack(evaluate(self.parameters.at(theta), columns()))
            return np.unique(found[np.isfinite(found)])

        def starts(box: Box, stream: Stream) -> Iterable[Floats]:
            known = dict(zip(self.known, columns(), strict=True))
            yield from least_squares_starts(self.model, self.parameters, known, data.values, box, stream)
            if (centres := self._centres()) and len(seen := data.values[np.isfinite(data.values)]):
                start, count = box.start.copy(), len(centres)
                places = np.array(centres)[np.argsort(start[centres], kind="stable")]
                spreads = (np.linspace(end, 1 - end, count) for end in (0.5 / count, 0.02))
                for levels in spreads if count > 1 else _LEVELS:
                    start[places] = np.quantile(seen, levels)
                    yield box.project(start)

        return Hints(
            {index: partial(breakpoints, index) for index in self.roots},
            self.periodic,
            starts,
            partial(invertible_twin, self.model, self.parameters),
        )
