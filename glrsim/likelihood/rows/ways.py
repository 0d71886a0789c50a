"""Chooses how the likelihood of a data set's rows is computed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from glrsim.conditioning.regularity import refuse_without_smooth_likelihood
from glrsim.data.dataset import Dataset
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import Likelihood, Parameters
from glrsim.likelihood.rows.likelihood import RowLikelihood
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.quadrature import MOST_INPUTS
from glrsim.likelihood.rows.terms import RecordedRows, RowTerm, row_terms
from glrsim.numerics.points import Sampler

if TYPE_CHECKING:
    from glrsim.likelihood.rows.uncertain import UncertainRows

_FEW_ROWS = 500  # with more, the errors of points average out, and beat quadrature over two inputs


class RowWays:
    """Raises NotApplicableError with the cause. The sampler "grid" allows only what quadrature can do.

    `varying` names covariates that each call of an objective may give anew, as `varied` (covariates, rows).
    """

    def __init__(
        self,
        model: RowModel,
        data: Dataset,
        parameters: Parameters,
        pivot: str | None = None,
        sampler: Sampler = "sobol",
        varying: Sequence[sp.Symbol] = (),
    ) -> None:
        self.model, self.parameters, self.pivot, self.sampler = model, parameters, pivot, sampler
        self.rows = rows = data.in_order(model.model.conditions_on_first_row)
        self.weights = None if data.weights is None else data.weights[rows]
        self.uncertain: UncertainRows | None = None
        if model.model.is_markov and np.isnan(data.values[:, data.pairs[0]]).any():
            from glrsim.likelihood.rows import uncertain  # imports Numba, which is slow

            self.uncertain = uncertain.UncertainRows(model, data, parameters, self._plan)
            self.terms = self.uncertain.terms
        else:
            observed, window = data.observed, data.window
            if data.subjects is not None or len(rows) < len(data):
                observed, window = observed.take(rows), window and window.take(rows)
            lines = tuple(map(model.context.index, varying))
            self.terms = self._plan(
                RecordedRows(observed, model.rows(data).context[: len(model.context)], window, lines)
            )

    def require_smooth(self) -> None:
        """Raises NotApplicableError where the likelihood jumps with a free parameter."""
        for form in dict.fromkeys(term.ways[0].observation for term in self.terms):
            own = (term.rows for term in self.terms if term.ways[0].observation == form)
            are_points = any(rows.high is None or (rows.high == rows.observed).any() for rows in own)
            refuse_without_smooth_likelihood(form, self.parameters.climbed, are_points=are_points)

    def _plan(self, recorded: RecordedRows) -> list[RowTerm]:
        terms = row_terms(self.model, recorded, self.parameters, self.pivot)
        if self.sampler == "grid":
            terms = [
                replace(x, ways=[way for way in x.ways if len(set(way.coordinates)) <= MOST_INPUTS])
                for x in terms
            ]
            if not all(term.ways for term in terms):
                raise NotApplicableError(
                    f"exact integrates over at most {MOST_INPUTS} inputs beside the pivot, and "
                    "this output has more. Use auto, whose simulation error is reported."
                )
        return terms

    def likelihoods(self, adaptive: bool = False) -> list[Likelihood]:
        """One for each choice of pivots. With `adaptive`, one by quadrature instead, if that can be."""
        number = self.adaptive_number() if adaptive else None
        numbers = range(max(len(term.ways) for term in self.terms)) if number is None else [number]
        shared = (self.parameters, self.sampler, self.weights, number is not None)
        if self.uncertain is None:
            return [RowLikelihood(self.terms, each, len(self.rows), *shared) for each in numbers]
        from glrsim.likelihood.rows.uncertain import UncertainLikelihood

        return [UncertainLikelihood(self.uncertain, each, *shared) for each in numbers]

    def by_way(self, number: int) -> RowLikelihood:
        """Of the terms as they stand, to see what they need."""
        return RowLikelihood(self.terms, number, len(self.rows), self.parameters)

    def adaptive_number(self) -> int | None:
        """Of the ways that quadrature serves best. All give one answer, so the least work decides."""
        is_small = self.uncertain is None and sum(len(term.rows) for term in self.terms) <= _FEW_ROWS
        most_inputs = MOST_INPUTS if is_small or self.sampler == "grid" else 1
        count = max(len(term.ways) for term in self.terms)
        options = list(map(self.by_way, range(count)))
        options.sort(key=lambda each: (each.rough.sum(), each.cost))
        return next((each.number for each in options if each.can_adapt(most_inputs)), None)
