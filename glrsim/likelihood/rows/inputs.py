"""The likelihood of the inputs themselves, as if they had been observed (Peng et al. 2020, "MLE-input")."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import Input
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.models.process.observation import Observation
from glrsim.streams import Stream


def informative_inputs(observation: Observation, wrt: Sequence[sp.Symbol]) -> list[Input]:
    """The inputs whose laws hold a free parameter."""
    for parameter in wrt:
        if not any(parameter in each.law.free_symbols for each in observation.inputs):
            raise NotApplicableError(
                f"'{parameter}' is in no input's distribution, so the inputs say nothing about it. "
                "Use exact or auto, which fit the output."
            )
    return [each for each in observation.inputs if each.law.free_symbols & set(wrt)]


def inputs_to_observe(observation: Observation, wrt: Sequence[sp.Symbol]) -> list[str]:
    """The informative inputs, and those that their laws mention."""
    informative = informative_inputs(observation, wrt)
    mentioned = set().union(*(each.law.free_symbols for each in informative))
    return [each.name for each in observation.inputs if each in informative or each.symbol in mentioned]


class InputLikelihood(Likelihood):
    """Of the inputs' own values, in closed form."""

    is_exact = is_smooth = True
    cost = 1.0

    def __init__(
        self, observation: Observation, parameters: Parameters, context: Floats, inputs: Mapping[str, Floats]
    ) -> None:
        wrt = parameters.wrt
        informative = informative_inputs(observation, wrt)
        log_density = sp.Add(*(each.law.log_density(each.symbol) for each in informative))
        margins = [expr for each in informative for expr in _margins(each)]
        observed = [each for each in observation.inputs if each.name in inputs]
        self.function = vectorised(
            [log_density, *(log_density.diff(each) for each in wrt), *margins],
            observation.parameters,
            [*observation.context, *(each.symbol for each in observed)],
        )
        self.columns = [*context, *(inputs[each.name] for each in observed)]
        self.parameters = parameters
        self.rough = np.zeros(len(wrt), dtype=bool)

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            results = np.broadcast_arrays(
                self.columns[-1], *self.function(self.parameters.at(theta), self.columns)
            )
            log_density, scores, margins = results[1], results[2 : 2 + len(theta)], results[2 + len(theta) :]
            inside = np.all(np.greater_equal(margins, 0), axis=0)
            return RowEstimates.exact(np.where(inside, log_density, -np.inf), np.transpose(scores))

        return evaluate


def _margins(each: Input) -> list[sp.Expr]:
    low, high = each.law.support
    edges = [each.symbol - low] * (low != -sp.oo) + [high - each.symbol] * (high != sp.oo)
    return [*edges, *each.law.positive.values()]
