"""An independent or Markov model as a density for each row of a series."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from glrsim.data.dataset import Dataset
from glrsim.derive.schemes import candidate_schemes
from glrsim.errors import NotApplicableError, at_key
from glrsim.likelihood.base import Rows
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import symbol
from glrsim.model.printing import show
from glrsim.model.process import Observation, Process, inputs_behind
from glrsim.model.switches import Select, switches

_FIRST_ROW = symbol("[first row]")


class RowModel:
    """Turns a series into rows, each with what is known before it: `previous` and the covariates."""

    def __init__(self, model: Process, wrt: Sequence[sp.Symbol]) -> None:
        self.model = model
        outputs, inputs = model.outputs, inputs_behind(model.output, model.inputs)
        context = [*model.previous * model.is_markov, *model.covariates]
        # A first `previous` that moves with a free parameter cannot be data, so it joins the output.
        change = {
            previous: Select(_FIRST_ROW, initial, previous)
            for previous, initial in zip(model.previous, model.initials, strict=True)
            if isinstance(initial, sp.Expr) and initial.has(*wrt)
        }
        if change:
            outputs = tuple(output.xreplace(change) for output in outputs)
            inputs = tuple(each.substituted(change) for each in inputs)
            context.append(_FIRST_ROW)
        self.components = [symbol(f"[z{number}]") for number in range(1, len(outputs))]
        companions = tuple(zip(self.components, outputs, strict=False))
        self.observation = Observation(
            outputs[-1], inputs, model.parameter_symbols, (*context, *self.components), companions
        )

    def rows(self, data: Dataset) -> Rows:
        """Those that the likelihood explains, one subject after another."""
        model, columns = self.model, data.values
        before = np.full(len(data), -1)
        before[data.pairs[1]] = data.pairs[0]
        firsts = [each if isinstance(each, sp.Expr) else sp.S.Zero for each in model.initials]
        first = np.array(vectorised(firsts, model.parameter_symbols)(model.values), dtype=float)
        known = {
            **dict(
                zip(model.previous, np.where(before < 0, first[:, None], columns[:, before]), strict=True)
            ),
            **{each: data.covariates[each.name] for each in model.covariates},
            **dict(zip(self.components, columns, strict=False)),
            _FIRST_ROW: before < 0,
        }
        context = np.array([known[each] for each in self.observation.context], dtype=float)
        return Rows(columns[-1], context.reshape(-1, len(before)))[
            data.in_order(model.conditions_on_first_row)
        ]


def refuse_without_smooth_likelihood(observation: Observation, wrt: Sequence[sp.Symbol]) -> None:
    with at_key("model", "output"):
        if not observation.inputs:
            raise NotApplicableError("the output uses no input, so it has no density. Add a noise term.")
        atoms = [piece.output for piece in candidate_schemes(observation)[0].pieces if piece.pivot is None]
    refuse_bare_jumps(sp.Tuple(*observation.standard_outputs), wrt, set(observation.standards))
    for parameter in wrt:
        for each in observation.inputs:
            if each.law.parts and parameter in each.law.free_symbols:
                raise _no_gradient(
                    parameter, f"it is inside the compound '{each.name}', which has no density"
                )
        for atom in atoms:
            if atom.has(parameter):
                raise _no_gradient(parameter, f"the output equals {show(atom)} with positive probability")


def refuse_bare_jumps(expr: sp.Expr, wrt: Sequence[sp.Symbol], random: set[sp.Symbol]) -> None:
    """Averaging smooths a jump only if something random moves it too."""
    for parameter in wrt:
        for node in switches(expr, [parameter]):
            if node.jumps and not node.surface.free_symbols & random:
                cause = f"the likelihood jumps as it moves {show(node)} (write a mere kink with min or max)"
                raise _no_gradient(parameter, cause)


def _no_gradient(parameter: sp.Symbol, cause: str) -> NotApplicableError:
    return NotApplicableError(
        f"no gradient can find '{parameter}': {cause}. Hold it fixed and compare log-likelihoods with "
        f"'sweep: {{model.parameters.{parameter}: [...]}}'.",
        ("fit", parameter.name),
    )
