"""A row's law given what is carried into it, as a model of independent rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, stacked
from glrsim.conditioning.pieces import Scheme
from glrsim.conditioning.regularity import no_gradient
from glrsim.distributions.inputs import Input
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import Likelihood, Objective, Parameters, RowEstimates, shift_of
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.ways import RowWays
from glrsim.likelihood.series.dynamics import Dynamics
from glrsim.likelihood.series.known import KnownRows, KnownSeries
from glrsim.models.process.definition import Process
from glrsim.symbolic.lags import written_name
from glrsim.symbolic.nodes import replaced, symbol, symbols_in


def independent_rows(
    dynamics: Dynamics, outputs: Sequence[sp.Expr], inputs: Sequence[Input], further: Sequence[sp.Symbol] = ()
) -> tuple[RowModel, list[sp.Symbol]]:
    """A model whose covariates are the known columns that it uses, and these in order.

    A part in `further` is written as its column plus a parameter that stays 0, whose score is the part's.
    """
    return _independent_rows(dynamics, tuple(outputs), tuple(inputs), tuple(further))


@lru_cache(maxsize=128)
def _independent_rows(
    dynamics: Dynamics, outputs: Sequence[sp.Expr], inputs: Sequence[Input], further: Sequence[sp.Symbol]
) -> tuple[RowModel, list[sp.Symbol]]:
    model = dynamics.model
    used = symbols_in(*outputs, *(x for each in inputs for x in each.law.arguments))
    known = sorted(used - {*model.parameter_symbols, *(each.symbol for each in inputs)}, key=str)
    change = {each: _column(each) + (shift_of(each) if each in further else 0) for each in known}
    outputs = [replaced(each, change) for each in outputs]
    rows = Process(
        model.name,
        {**model.parameters, **{shift_of(each).name: 0.0 for each in further}},
        tuple(each.substituted(change) for each in inputs),
        sp.Tuple(*outputs) if outputs[1:] else outputs[0],
        covariates=tuple(map(_column, known)),
    )
    return RowModel(rows, ()), known


def covariates(names: Sequence[sp.Symbol], known: KnownRows) -> dict[str, Floats]:
    return {_column(each).name: known.columns[each] for each in names}


def _column(known: sp.Symbol) -> sp.Symbol:
    """A model that mentions `previous` or a lag would count as one that carries it."""
    is_carried = known.name.startswith(("previous", "[lag"))
    return symbol(f"[{written_name(known)}]") if is_carried else known


class RowLaw:
    """On one data set. Raises NotApplicableError where the rows' likelihood cannot be derived."""

    def __init__(
        self,
        outputs: Sequence[sp.Expr],
        inputs: Sequence[Input],
        series: KnownSeries,
        parameters: Parameters,
    ) -> None:
        self.dynamics = dynamics = series.dynamics
        used = symbols_in(*outputs, *(x for each in inputs for x in each.law.arguments))
        self.outputs, self.inputs = outputs, inputs
        self.parts = [each for each in dynamics.parts if each in used]
        self.own = np.flatnonzero([each in used for each in parameters.wrt])
        self.model, names = independent_rows(dynamics, outputs, inputs, self.parts)
        self.parameters = replace(parameters, free=parameters.free[self.own]).with_shifts(self.parts)
        typical = series(parameters.values)
        # A part that overflows at the start must not pass for one that switches an input off.
        finite = {
            each: np.nan_to_num(typical.columns[each], nan=1, posinf=1, neginf=1) for each in self.parts
        }
        self.data = series.explained(
            covariates(names, replace(typical, columns={**typical.columns, **finite}))
        )
        self.ways = RowWays(self.model, self.data, self.parameters, varying=self.parts)
        self.behind = [np.isin(parameters.wrt, dynamics.parameters_behind(each)) for each in self.parts]

    def require_smooth(self) -> None:
        """Raises NotApplicableError where the likelihood jumps with a free parameter."""
        try:
            self.ways.require_smooth()
        except NotApplicableError as error:
            for part in (each for each in self.parts if error.key == ("fit", shift_of(each).name)):
                cause = f"the output jumps at, or may equal, a value set by {self.dynamics.written(part)}"
                raise no_gradient(self.dynamics.parameters_behind(part), cause) from None
            raise

    def densities_in_rows(self) -> Ints:
        """How many of each row's outputs enter by a density, and not by a probability."""
        counts = np.zeros(len(self.data), dtype=np.int64)
        for term in self.ways.terms:
            if isinstance(way := term.ways[0], Scheme):
                counts[term.places] += 1 + len(way.observation.companions)
        return counts

    def rough(self, likelihood: Likelihood) -> np.ndarray:
        """The free parameters that have no valid score in one of `ways.likelihoods()`."""
        rough = np.zeros(len(self.dynamics.wrt), dtype=bool)
        rough[self.own] = likelihood.rough[: len(self.own)]
        for behind, is_rough in zip(self.behind, likelihood.rough[len(self.own) :], strict=True):
            rough |= behind & is_rough
        return rough

    def unchained(self, objective: Objective, known: KnownRows, gradient: bool) -> RowEstimates:
        """With scores in the law's own parameters and then its parts. `objective` is of one of `ways`."""
        theta, varied = self.arguments(known)
        return objective(theta, gradient, varied)  # type: ignore[call-arg]

    def arguments(self, known: KnownRows) -> tuple[Floats, Floats | None]:
        """Its own free values, and its parts."""
        own = known.values[self.parameters.free[: len(self.own)]]
        if not self.parts:
            return own, None
        return np.append(own, np.zeros(len(self.parts))), stacked(
            [known.columns[x] for x in self.parts], known.size
        )

    def summed(self, scores: Floats, weights: Floats | None, known: KnownRows) -> Floats:
        """(P,): the weighted sum of the `unchained` scores, by the chain rule. A weight of 0 hides a NaN."""
        total, own = np.zeros(len(self.dynamics.wrt)), len(self.own)
        sums = np.einsum("tp->p", scores) if weights is None else weights @ scores
        if weights is not None and not np.isfinite(sums).all():
            sums = weights @ (scores := np.where(weights[:, None] == 0, 0, scores))
        total[self.own] = sums[:own]
        for part, by_part in zip(self.parts, scores.T[own:], strict=True):
            total += known.tangents[part] @ (by_part if weights is None else by_part * weights)
        return total

    def evaluate(self, objective: Objective, known: KnownRows, gradient: bool) -> RowEstimates:
        """With scores in the model's parameters."""
        found = self.unchained(objective, known, gradient)
        if not gradient:
            return found
        scores = self._chained(found.scores, known)
        if not found.is_noisy:
            return RowEstimates.exact(found.log_density, scores)
        return replace(found, scores=scores, score_noise=self._chained(found.score_noise, known))

    def _chained(self, scores: Floats, known: KnownRows) -> Floats:
        """From (..., T, own and parts) to (..., T, P)."""
        given = np.swapaxes(scores, -1, -2)
        chained = np.zeros((*given.shape[:-2], len(self.dynamics.wrt), known.size))
        chained[..., self.own, :] = given[..., : len(self.own), :]
        with np.errstate(all="ignore"):
            for k, (part, behind) in enumerate(zip(self.parts, self.behind, strict=True), len(self.own)):
                for j in np.flatnonzero(behind):
                    chained[..., j, :] += given[..., k, :] * known.tangents[part][j]
        return np.swapaxes(chained, -1, -2)
