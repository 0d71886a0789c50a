"""An independent or Markov model as a density for each row of a series."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from glrsim.data.dataset import Dataset
from glrsim.derive.compounds import with_compound_densities
from glrsim.likelihood.base import Rows
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import symbol
from glrsim.model.process import Observation, Process, inputs_behind
from glrsim.model.switches import Select

_FIRST_ROW = symbol("[first row]")


class RowModel:
    """Turns a series into rows, each with what is known before it: `previous` and the covariates."""

    def __init__(self, model: Process, wrt: Sequence[sp.Symbol]) -> None:
        self.model = model
        outputs, inputs = model.outputs, inputs_behind(model.output, model.inputs)
        outputs, inputs = with_compound_densities(outputs, inputs)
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
