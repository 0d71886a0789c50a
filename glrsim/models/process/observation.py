"""One observation of a model, and where it is defined."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import Input, draw_each, requirements, standardised
from glrsim.streams import Stream
from glrsim.symbolic.indexing import Index
from glrsim.symbolic.nodes import symbol

_PROBES = 2_000

OBSERVED = symbol("[z]")


@dataclass(frozen=True)
class Observation:
    """Z = output(inputs; context, parameters): all that a density estimator needs of a model.

    `context` holds what is known for each row and differs between rows, such as `previous`. Of a
    vector, `output` is the last component; each other one is a companion, whose value is in the context.
    Densities and probabilities are joint with the `events`, which hold where none of them is negative.
    """

    output: sp.Expr
    inputs: tuple[Input, ...]
    parameters: tuple[sp.Symbol, ...]
    context: tuple[sp.Symbol, ...] = ()
    companions: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    events: tuple[sp.Expr, ...] = ()

    @cached_property
    def standard_events(self) -> sp.Tuple:
        return standardised(sp.Tuple(*self.events), self.inputs)

    @cached_property
    def standard_outputs(self) -> tuple[sp.Expr, ...]:
        return (*(standardised(expr, self.inputs) for _, expr in self.companions), self.standard_output)

    @cached_property
    def standard_output(self) -> sp.Expr:
        return standardised(self.output, self.inputs)

    @property
    def standards(self) -> tuple[sp.Symbol, ...]:
        return tuple(each.standard for each in self.inputs)


@lru_cache(maxsize=64)
def _requirements(observation: Observation) -> tuple[dict[str, sp.Expr], dict[str, sp.Expr]]:
    """Those that are known for a row, and those that are random."""
    every = requirements(observation.inputs, observation.inputs)
    random = {what: expr for what, expr in every.items() if expr.has(*observation.standards)}
    return {what: expr for what, expr in every.items() if what not in random}, random


def known_requirements(observation: Observation) -> list[sp.Expr]:
    """What must be positive for a row's input laws to be valid."""
    return list(_requirements(observation)[0].values())


def rows_in_domain(observation: Observation, values: Floats, context: Floats) -> Bools:
    """Whether each row's input laws have valid arguments, such as a positive rate."""
    known = known_requirements(observation)
    valid = np.ones(context.shape[1], dtype=bool)
    for result in vectorised(known, observation.parameters, observation.context)(values, context):
        valid &= result > 0
    return valid


def undefined_because(observation: Observation, values: Floats, context: Floats) -> str | None:
    """Why the output is undefined for some draws of the inputs, if a fixed sample finds any."""
    known, random = _requirements(observation)
    groups = (observation.parameters, observation.context, observation.standards)
    for what, result in zip(known, vectorised(known.values(), *groups[:2])(values, context), strict=True):
        if not np.all(result > 0):
            return f"{what} is not above 0"
    draws = draw_each(observation.inputs, observation.parameters, values, Stream(0).generator(), _PROBES)
    evaluate = vectorised([sp.Add(*observation.standard_outputs, evaluate=False), *random.values()], *groups)
    output, *results = evaluate(values, spread_of(context)[:, :, None], draws)
    for what, result in zip(random, results, strict=True):
        if not np.all(result > 0):
            return f"{what} is not above 0 for some draws of the other inputs"
    if np.isnan(output).any():
        has_position = sp.Tuple(*observation.standard_outputs).has(Index)
        example = "a position outside its vector, or " * has_position + "a log or root of a negative number"
        return f"the output is undefined for some draws of the inputs, as in {example}"
    return None


def spread_of(context: Floats, count: int = 9) -> Floats:
    """A few rows of context that span the range of each of its components."""
    if not len(context):
        return context[:, :1]
    if (step := context.shape[1] // _PROBES) > 1:  # sorting them all would take longer than a fit
        context = np.hstack(
            [context[:, ::step], context[:, context.argmin(1)], context[:, context.argmax(1)]]
        )
    ranks = np.linspace(0, context.shape[1] - 1, count).astype(int)
    return context[:, np.unique(np.argsort(context)[:, ranks])]
