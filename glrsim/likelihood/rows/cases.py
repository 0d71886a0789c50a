"""Sorts rows by the form that their own data give the output."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import vectorised
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import Parameters
from glrsim.models.process.observation import Observation
from glrsim.symbolic.switches import Magnitude, Select

_MOST_CASES = 256  # each is derived apart
_NUDGE = 1e-3  # of a free parameter, so that a start of 0 does not pass for a factor that is always 0


def cases(
    observation: Observation, context: Floats, parameters: Parameters
) -> Iterator[tuple[Observation, Ints]]:
    """Each form with its rows. In a form, nothing that the data decide switches an input or a limit off."""
    values = parameters.values.copy()
    values[parameters.free] += _NUDGE * np.sqrt(2 + parameters.free) * (1 + np.abs(values[parameters.free]))
    pending, found = [(observation, np.arange(context.shape[1]))], 0
    while pending:
        form, rows = pending.pop()
        for gate, if_positive, otherwise in _gates(form, parameters.wrt):
            (value,) = vectorised([gate], form.parameters, form.context)(values, context[:, rows])
            positive = np.broadcast_to(value > 0, len(rows))
            if if_positive is not None or not positive.all():
                sides = ((if_positive, rows[positive]), (otherwise, rows[~positive]))
                pending += [
                    (form if side is None else _changed(form, side), own) for side, own in sides if len(own)
                ]
                break
        else:
            if (found := found + 1) > _MOST_CASES:
                raise NotApplicableError(
                    f"the data give the output over {_MOST_CASES} different forms. Move the conditions into "
                    "the inputs' arguments.",
                    ("model", "output"),
                )
            yield form, rows


Change = dict[sp.Expr, sp.Expr]


@lru_cache(maxsize=1024)
def _gates(form: Observation, wrt: tuple[sp.Symbol, ...]) -> list[tuple[sp.Expr, Change | None, Change]]:
    """What the data decide, with the change to the output where it is positive and where it is not."""
    whole, random = (
        sp.Tuple(form.output, *(expr for _, expr in form.companions), *form.events),
        [each.symbol for each in form.inputs],
    )

    def is_decided(expr: sp.Expr) -> bool:
        return expr.has(*form.context) and not expr.has(*random)

    gates: list[tuple[sp.Expr, Change | None, Change]] = []
    for node in sp.preorder_traversal(whole):
        if (
            isinstance(node, Select)
            and node.has(*random)
            and is_decided(node.surface)
            and not node.surface.has(*wrt)
        ):
            gates.append((node.surface, {node: node.args[1]}, {node: node.args[2]}))
        elif node.is_Mul and node.has(*random):
            gates += [(Magnitude(each), None, {node: sp.S.Zero}) for each in node.args if is_decided(each)]
    return gates


def _changed(form: Observation, change: Change) -> Observation:
    companions = tuple((value, expr.xreplace(change)) for value, expr in form.companions)
    events = tuple(each.xreplace(change) for each in form.events)
    return replace(form, output=form.output.xreplace(change), companions=companions, events=events)
