"""Checks that a position which varies, as in mu[regime], stays inside its vector."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError
from glrsim.model.codegen import vectorised
from glrsim.model.nodes import nodes_of, replaced
from glrsim.model.process import Input, Position, Process, draw_each, standardised, start_value
from glrsim.model.switches import Select

_PATHS, _STEPS = 256, 30  # enough to find a count that starts at 0, which is the usual mistake


def check_positions(model: Process, data: Dataset | None = None, is_observed: bool = False) -> None:
    """On a short trial run, which takes every row's covariates, and its value as `previous`."""
    if not model.positions:
        return
    step, generator = model.last_substep, np.random.default_rng(0)
    size = max(_PATHS, len(data)) if data else _PATHS
    rows = np.arange(size) % (len(data) if data else 1)
    covariates = data.covariate_table(model.covariates)[:, rows] if data else np.empty((0, size))

    def evaluate(exprs: Iterable[sp.Expr], inputs: Sequence[Input], carried: Floats) -> Floats:
        groups = ([each.standard for each in inputs], model.covariates, step.carried)
        function = vectorised(standardised(sp.Tuple(*exprs), inputs), model.parameter_symbols, *groups)
        drawn = draw_each(inputs, model.parameter_symbols, model.values, generator, size)
        return np.array(
            [np.broadcast_to(x, size) for x in function(model.values, drawn, covariates, carried)]
        )

    firsts = (sp.S.One if each is None else start_value(each) for each in model.starts.values())
    carried = evaluate(firsts, model.start_inputs, np.ones((len(step.carried), size)))
    values = [
        each.value if _is_in_move(each, model) else replaced(each.value, step.moved)
        for each in model.positions
    ]
    # One that mentions this step's output, or a name that the model then leaves unused, cannot be tried.
    known = {*step.carried, *model.covariates, *model.parameter_symbols, *(x.symbol for x in step.inputs)}
    values = [each if each.free_symbols <= known else sp.S.One for each in values]
    for _ in range(_STEPS if model.is_recursive else 1):
        if data and is_observed:
            carried[: len(step.outputs)] = data.values[:, rows]
        found = evaluate([*step.carried.values(), *values], step.inputs, carried)
        carried, reached = np.split(found, [len(carried)])
        for each, seen in zip(model.positions, reached, strict=True):
            _require_inside(each, seen[np.isfinite(seen)])


def _is_in_move(position: Position, model: Process) -> bool:
    laws = (x for each in model.move_inputs for x in each.law.arguments)
    choices = nodes_of(sp.Tuple(*(state.next for state in model.states), *laws), Select)
    return any((each.args[0] - position.value).is_number for each in choices)


def _require_inside(position: Position, seen: Floats) -> None:
    if len(outside := seen[~np.isin(seen, np.arange(1, position.length + 1))]):
        remedy = (
            "Add 1 to a count that starts at 0" if 0 in outside else "Keep it there with min, max or round"
        )
        raise InputError(
            f"a position in {position.vector} reaches {outside[0]:g}, but must be a whole number from 1 to "
            f"{position.length}. {remedy}."
        )
