"""The likelihood of rows that each depend on a few of very many parameters."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.likelihood.rows.copies import RowCopies
from glrsim.models.process.definition import Process
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbols_in

_STEP = 1e-4  # of a difference, in the standard errors that one row would give
_ROUNDING = 1e-12  # of an eigenvalue of the scores' cosines


@dataclass(frozen=True)
class SparseEstimates(RowEstimates):
    """`scores` is a sparse matrix, whose rows have been multiplied by the `counts`."""

    counts: Floats | float = 1.0
    find_information: Callable[[], Floats] | None = None

    @cached_property
    def score(self) -> Floats:
        return self.scores.sum(0)

    @cached_property
    def largest_scores(self) -> Floats:
        return abs(self._times(1 / self.counts)).max(0).toarray().ravel()

    def _times(self, factors: Floats | float) -> Any:
        return sparse.diags_array(np.broadcast_to(factors, self.log_density.shape)) @ self.scores

    @cached_property
    def products(self) -> tuple[Floats, Floats]:
        products = (self.scores.T @ self._times(1 / self.counts)).toarray()
        lengths = np.sqrt(products.diagonal())
        return lengths, products / lengths / lengths[:, None]

    @cached_property
    def unit_scores(self) -> Floats:
        """As many rows as parameters, with the same outer product."""
        lengths, cosines = self.products
        values, vectors = np.linalg.eigh(np.nan_to_num(cosines))
        return np.sqrt(np.where(values > _ROUNDING, values, 0))[:, None] * vectors.T * lengths

    @cached_property
    def information(self) -> Floats | None:
        return self.find_information() if self.find_information else None


class LevelLikelihood(Likelihood):
    """`elements` is (groups, rows): the place among all the parameters of each row's `own` values."""

    is_exact = is_smooth = True
    cost = 1.0

    def __init__(
        self,
        model: Process,
        data: Dataset,
        parameters: Parameters,
        own: Sequence[sp.Symbol],
        elements: Ints,
        weights: Floats | None,
    ) -> None:
        self.parameters, self.elements, self.rough = (
            parameters,
            elements,
            np.zeros(len(parameters.free), bool),
        )
        self.counts: Floats | float = 1.0 if weights is None else weights
        used = symbols_in(model.output, *(x for each in model.inputs for x in each.law.arguments))
        self.shared = np.flatnonzero([each in used for each in parameters.wrt])
        self.copies = RowCopies.with_slopes(
            model, data, replace(parameters, free=parameters.free[self.shared]), own
        )
        self.among = np.arange(len(parameters.free))  # for each free parameter, the one that stands for it
        # Each row's scores go to these places among the free parameters; past the last, for a fixed level.
        among_free = np.full(len(parameters.values), len(parameters.free))
        among_free[parameters.free] = self.among
        self.places = np.vstack([np.repeat(self.shared[:, None], len(data), 1), among_free[elements]])

    def tied(self, among: Ints) -> "LevelLikelihood":
        """With fewer parameters, of which each stands for several."""
        other = copy(self)
        other.among, other.rough = among, np.zeros(among.max() + 1, bool)
        other.places = np.append(among, len(other.rough))[self.places]
        return other

    def _table(self, theta: Floats, gradient: bool, shifts: Floats | None = None) -> Floats:
        """Each row's log density, and its scores in the shared parameters and its own values."""
        theta = theta[self.among]
        point = np.append(theta[self.shared], np.zeros(len(self.elements)))
        own = self.parameters.at(theta).take(self.elements)[:, None]
        table = self.copies(point if shifts is None else point + shifts, own, gradient)[:, 0]
        return table * self.counts if np.ndim(self.counts) else table

    def _matrix(self, by_row: Floats) -> Any:
        (width, rows), count = self.places.shape, len(self.rough)
        entries = by_row.T.ravel(), self.places.T.ravel(), np.arange(0, width * rows + 1, width)
        matrix = sparse.csr_array(entries, (rows, count + 1))[:, :count]
        matrix.sum_duplicates()
        return matrix

    def _information(self, theta: Floats, scores: Floats) -> Floats:
        """By differences of the rows' own few scores."""
        steps, total = _STEP / np.sqrt(np.square(scores / self.counts).mean(1)), 0
        for k, shift in enumerate(np.diag(steps)):
            bends = (self._table(theta, True, -shift) - self._table(theta, True, shift))[1:] / (2 * steps[k])
            line = np.zeros_like(scores)
            line[k] = 1
            total += self._matrix(line).T @ self._matrix(bends)
        return (total + total.T).toarray() / 2  # type: ignore[attr-defined]

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            table = self._table(theta, gradient)
            plain = RowEstimates.exact(table[0], np.empty((table.shape[1], 0)))
            if not gradient:
                return plain
            noise = np.broadcast_to(0.0, (1, table.shape[1], len(theta)))
            information = partial(self._information, theta, table[1:])
            return SparseEstimates(
                table[0],
                self._matrix(table[1:]),
                plain.density_noise,
                noise,
                counts=self.counts,
                find_information=information,
            )

        def totals(theta: Floats, gradient: bool = True) -> RowEstimates:
            table, count = self._table(theta, gradient), len(theta)
            score = (
                np.bincount(self.places.ravel(), table[1:].ravel(), count + 1)[:count]
                if gradient
                else np.empty(0)
            )
            return RowEstimates.total(table[0].sum(), np.asarray(score, float))

        evaluate.totals = totals  # type: ignore[attr-defined]
        return evaluate
