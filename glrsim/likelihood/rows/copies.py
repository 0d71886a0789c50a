"""Rows that are independent given some hidden values, evaluated at many choices of those at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.mixtures import output_law
from glrsim.conditioning.pieces import Scheme
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import Input, inputs_behind, start_value
from glrsim.errors import Refusal
from glrsim.inference.likelihood import Parameters, RowEstimates, shift_of
from glrsim.likelihood.earlier import recalled_columns
from glrsim.likelihood.particle.weights import jumping_symbols
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.terms import Way
from glrsim.likelihood.rows.ways import RowWays
from glrsim.models.process.definition import Process
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, replaced, symbol, symbols_in
from glrsim.symbolic.switches import Floor, Switch

TRIAL_VALUE = 0.37  # of a hidden value: any that makes no factor zero
_ROWS_AT_ONCE = 2**15  # copies of few rows are evaluated together, as each call has a cost of its own


def recalled_names(model: Process) -> dict[sp.Symbol, sp.Symbol]:
    """A covariate for each value that an earlier row holds."""
    return {each: symbol(f"[recalled {each}]") for each in model.recalled}


def given_hidden(
    model: Process, outputs: Sequence[sp.Expr], inputs: Sequence[Input], hidden: Sequence[sp.Symbol]
) -> Process:
    """Independent rows, whose further covariates are the `recalled_names` and the hidden values."""
    recalled = recalled_names(model)
    own = [replaced(each, recalled) for each in outputs]
    return Process(
        model.name,
        model.parameters,
        tuple(each.substituted(recalled) for each in inputs_behind(sp.Tuple(*outputs), inputs)),
        sp.Tuple(*own) if own[1:] else own[0],
        covariates=(*model.covariates, *recalled.values(), *hidden),
    )


def explained_rows(model: Process, data: Dataset, values: Floats) -> Dataset:
    """One subject after another, as data for a model that is `given_hidden`. Each counts once."""
    rows, earlier = data.in_order(model.given_rows), recalled_columns(model, data, values)
    own = data.excerpt(rows)
    columns = {
        **own.covariates,
        **{new.name: earlier[old][rows] for old, new in recalled_names(model).items()},
    }
    return replace(own, covariates=columns, subjects=None, weights=None, times=None, latent={})


def why_not_recalled(request: ProcessRequest) -> Refusal | None:
    """Unless the data hold every earlier value that the model uses."""
    model = request.model
    known = set(model.parameter_symbols) - set(request.parameters.wrt)
    for each, (_, back) in model.recalled.items():
        if back > model.given_rows and not symbols_in(start_value(model.starts[each])) <= known:
            return Refusal("the output's 'initial' is not a fixed number")
    if model.is_markov and request.may_censor:
        return Refusal("an earlier output that the model uses may be censored")
    rows = explained_rows(model, request.typical, request.start)
    if np.isnan(rows.covariate_table(recalled_names(model).values())).any():
        return Refusal("an earlier output that the model uses is empty or inexact")
    return None


class Copies(ABC):
    """Of `size` rows, with the hidden values in covariates that each call gives anew."""

    size: int
    rough: Bools

    def __init__(self) -> None:
        self._objectives: dict[int, Callable[[Floats, bool, Floats], RowEstimates]] = {}

    @abstractmethod
    def _objective(self, copies: int) -> Callable[[Floats, bool, Floats], RowEstimates]: ...

    def chunks(self, copies: int) -> list[slice]:
        """Of equal length, so the last may reach past the end."""
        count = -(-copies // max(_ROWS_AT_ONCE // self.size, 1))
        length = -(-copies // count)
        return [slice(first, first + length) for first in range(0, copies, length)]

    def __call__(self, theta: Floats, hidden: Floats, gradient: bool) -> Floats:
        """(1 + scores, copies, rows), from the hidden (values, copies, rows). The log density is first."""
        count, parts = hidden.shape[1], []
        for chunk in self.chunks(count):
            if (copies := chunk.stop - chunk.start) not in self._objectives:
                self._objectives[copies] = self._objective(copies)
            own = (
                hidden[:, chunk]
                if chunk.stop <= count
                else hidden.take(range(chunk.start, chunk.stop), 1, mode="clip")
            )
            found = self._objectives[copies](theta, gradient, own.reshape(len(own), -1))
            table = np.vstack([found.log_density, found.scores.T]) if gradient else found.log_density
            parts.append(table.reshape(-1, copies, self.size))
        return np.concatenate(parts, 1)[:, :count] if parts[1:] else parts[0]


class RowCopies(Copies):
    """`data` has a trial value for each of the covariates that are `hidden`."""

    def __init__(
        self, model: Process, data: Dataset, parameters: Parameters, hidden: Sequence[sp.Symbol]
    ) -> None:
        super().__init__()
        self.model, self.data, self.size = RowModel(model, parameters.wrt), data, len(data)
        self.parameters, self.hidden = parameters, hidden
        self.ways = self._ways(1)
        self.rough = self.ways.likelihoods()[0].rough

    @classmethod
    def with_slopes(
        cls, model: Process, data: Dataset, parameters: Parameters, hidden: Sequence[sp.Symbol]
    ) -> "RowCopies":
        """Whose last scores are the slopes in the hidden values, and whose `theta` ends in a 0 for each."""
        change, extended = {each: each + shift_of(each) for each in hidden}, parameters.with_shifts(hidden)
        shifted = replace(model.substituted(change), parameters=extended.by_name)
        return cls(shifted, data, extended, hidden)

    def _ways(self, copies: int) -> RowWays:
        tiled = self.data.excerpt(np.tile(np.arange(self.size), copies))
        return RowWays(self.model, tiled, self.parameters, varying=self.hidden)

    def _objective(self, copies: int) -> Any:
        return (self._ways(copies) if copies > 1 else self.ways).likelihoods()[0].objective(1, Stream(0))

    def refusal(self, what: str) -> Refusal | None:
        """Unless each row has a formula that is smooth in the hidden values, which are called `what`."""
        switches = _switches(self.model.model, self.hidden)
        for way in (term.ways[0] for term in self.ways.terms):
            if way.sampled:
                return Refusal(f"given {what}, a row has further inputs to average over")
            if switches or _jumps(way, self.hidden):
                return Refusal(f"a row's likelihood jumps with {what}")
        return None


def _jumps(way: Way, effects: Sequence[sp.Symbol]) -> bool:
    if not isinstance(way, Scheme):
        return any(map(way.is_rough_in, effects))
    atoms = output_law(way.observation).atoms
    return bool(jumping_symbols(way) & set(effects)) or any(moves_with(x, y) for x in atoms for y in effects)


def _switches(rows: Process, effects: Sequence[sp.Symbol]) -> bool:
    """Quadrature needs rows that do not jump in the effects, and whose form the effects do not decide."""
    noises = [each.symbol for each in rows.inputs]
    whole = sp.Tuple(rows.output, *(x for each in rows.inputs for x in each.law.arguments))
    own = [
        x for x in nodes_of(whole, Switch | Floor) if x.surface.has(*effects) and not x.surface.has(*noises)
    ]
    factors = (x for node in nodes_of(rows.output, sp.Mul) if node.has(*noises) for x in node.args)
    return any(node.jumps for node in own) or any(x.has(*own) and not x.has(*noises) for x in factors)
