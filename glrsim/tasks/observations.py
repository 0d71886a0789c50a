"""An independent or Markov model as a density for each row of a series."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.estimator.likelihood import Rows
from glrsim.estimator.pieces import candidate_schemes
from glrsim.model.codegen import vectorised
from glrsim.model.definition import PREVIOUS, Input, Model, Observation, inputs_behind
from glrsim.model.expressions import symbol
from glrsim.model.laws import Law
from glrsim.model.printing import show
from glrsim.model.switches import Select, switches

_FIRST_ROW = symbol("[first row]")


class RowModel:
    """Without a fixed `initial`, the first observation of a Markov model serves only as `previous`."""

    def __init__(self, model: Model, wrt: Sequence[sp.Symbol]) -> None:
        self.model = model
        self.skipped = int(model.is_markov and not isinstance(model.initial, sp.Expr))
        output, inputs = model.output, inputs_behind(model.output, model.inputs)
        context: tuple[sp.Symbol, ...] = (PREVIOUS,) * model.is_markov
        if isinstance(model.initial, sp.Expr) and model.initial.has(*wrt):
            change = {PREVIOUS: Select(_FIRST_ROW, model.initial, PREVIOUS)}
            output, context = output.xreplace(change), (PREVIOUS, _FIRST_ROW)
            inputs = tuple(
                Input(each.name, Law(each.law.name, tuple(x.xreplace(change) for x in each.law.arguments)))
                for each in inputs
            )
        self.observation = Observation(output, inputs, model.parameter_symbols, context)

    def rows(self, series: Floats) -> Rows:
        first = 0.0
        if isinstance(self.model.initial, sp.Expr):
            (first,) = vectorised([self.model.initial], self.model.parameter_symbols)(self.model.values)
        context = np.array([np.append(first, series[:-1]), np.arange(len(series)) == 0])
        return Rows(series, context[: len(self.observation.context)])[self.skipped :]


def refuse_without_smooth_likelihood(observation: Observation, wrt: Sequence[sp.Symbol]) -> None:
    output = observation.standard_output
    if not observation.inputs:
        raise NotApplicableError(
            "the output uses no input, so it has no density. Add a noise term.", ("model", "output")
        )
    atoms = [piece.output for piece in candidate_schemes(observation)[0].pieces if piece.pivot is None]
    for parameter in wrt:
        key = ("fit", parameter.name)
        remedy = f"Hold it fixed and compare log-likelihoods with 'sweep: {{model.parameters.{parameter}: [...]}}'."
        for node in switches(output, [parameter]):
            if node.jumps and not node.surface.has(*observation.standards):
                raise NotApplicableError(
                    f"the likelihood jumps as '{parameter}' moves {show(node)}, so no gradient can find it. "
                    f"{remedy} If the output does not really jump there, write it with min or max.",
                    key,
                )
        for atom in atoms:
            if atom.has(parameter):
                raise NotApplicableError(
                    f"the output equals {show(atom)} with positive probability, so the likelihood is not "
                    f"smooth in '{parameter}'. {remedy}",
                    key,
                )
