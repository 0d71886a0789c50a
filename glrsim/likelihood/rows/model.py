"""An independent or Markov model as a density for each row of a series."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.compounds import with_compound_densities
from glrsim.conditioning.schemes import is_discrete
from glrsim.conditioning.tails import ENDLESS
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import inputs_behind
from glrsim.inference.likelihood import Rows
from glrsim.models.process.definition import Process
from glrsim.models.process.observation import Observation
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.switches import Select

_FIRST_ROW = symbol("[first row]")
_SIDES = (("low", -1), ("high", 1))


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
        self.outputs, self.inputs, self.context = outputs, inputs, tuple(context)
        self._observations: dict[tuple[tuple[int, ...], ...], Observation] = {}
        self.observation = self.observation_of(tuple(range(len(outputs))))

    def observation_of(self, components: tuple[int, ...], events: tuple[int, ...] = ()) -> Observation:
        """Of some of the outputs, jointly with others that lie in an interval.

        Its context ends with the values of all components but the last, and the events' low and high ends.
        """
        if (components, events) not in self._observations:
            self._observations[components, events] = self._observation_of(components, events)
        return self._observations[components, events]

    def _observation_of(self, components: tuple[int, ...], events: tuple[int, ...]) -> Observation:
        *others, last = (self.outputs[k] for k in components)
        values = [symbol(f"[z{k + 1}]") for k in components[:-1]]
        inputs = inputs_behind(sp.Tuple(*(self.outputs[k] for k in (*components, *events))), self.inputs)
        companions = tuple(zip(values, others, strict=True))
        ends = {symbol(f"[{name}{k + 1}]"): (k, sign) for name, sign in _SIDES for k in events}
        margins = tuple(
            Select(ENDLESS - sign * end, sign * (end - self.outputs[k]), 1) for end, (k, sign) in ends.items()
        )
        context = (*self.context, *values, *ends)
        return Observation(last, inputs, self.model.parameter_symbols, context, companions, margins)

    @cached_property
    def discrete(self) -> list[int]:
        """The outputs that have no density, such as a cause."""
        whole = self.observation
        return [k for k, each in enumerate(whole.standard_outputs) if is_discrete(each, whole.inputs)]

    def independent_groups(self, components: list[int]) -> list[list[int]]:
        """These outputs, in groups that share no input."""
        groups: list[list[int]] = []
        for k in components:
            own = set(self.observation_of((k,)).inputs)
            linked = [group for group in groups if own & set(self.observation_of(tuple(group)).inputs)]
            groups = [group for group in groups if group not in linked] + [
                sorted([k, *(j for x in linked for j in x)])
            ]
        return groups

    def context_of(self, data: Dataset, rows: Ints, previous: Floats, is_first: Bools) -> Floats:
        """(C, rows), given the output before each. A subject's first row gets `initial` instead."""
        model = self.model
        firsts = [each if isinstance(each, sp.Expr) else sp.S.Zero for each in model.initials]
        first = np.array(vectorised(firsts, model.parameter_symbols)(model.values), dtype=float)
        known = {
            **dict(zip(model.previous, np.where(is_first, first[:, None], previous), strict=True)),
            **{each: data.covariates[each.name][rows] for each in model.covariates},
            _FIRST_ROW: is_first,
        }
        return np.array([known[each] for each in self.context], dtype=float).reshape(-1, len(rows))

    def rows(self, data: Dataset) -> Rows:
        """Those that the likelihood explains, by subject. A typical value stands in for what is no point."""
        model = self.model
        is_plain = not (model.outputs[1:] or model.is_markov or model.conditions_on_first_row)
        if is_plain and data.subjects is None and _FIRST_ROW not in self.context:  # nothing to reorder
            table = stacked([data.covariates[each.name] for each in self.context], len(data))
            return Rows(typical_values(data)[0], table)
        values, before, rows = (
            typical_values(data),
            rows_before(data),
            data.in_order(self.model.conditions_on_first_row),
        )
        context = self.context_of(data, rows, values[:, before[rows]], before[rows] < 0)
        return Rows(values[-1, rows], np.vstack([context, values[:-1, rows]]) if len(values) > 1 else context)


def rows_before(data: Dataset) -> Ints:
    """Each row's predecessor in its subject; −1 for the first."""
    before = np.full(len(data), -1)
    before[data.pairs[1]] = data.pairs[0]
    return before


def typical_values(data: Dataset) -> Floats:
    """An interval's middle or only end, and for a missing value a line between its neighbours."""
    (low, high), order = data.observed, data.in_order(False)
    if low is high:
        return low
    with np.errstate(invalid="ignore"):
        values = np.where(np.isfinite(low), np.where(np.isfinite(high), (low + high) / 2, low), high)
    for component in values:
        if (known := np.isfinite(component[order])).any():
            component[order] = np.interp(
                np.arange(len(order)), np.flatnonzero(known), component[order][known]
            )
    return values
