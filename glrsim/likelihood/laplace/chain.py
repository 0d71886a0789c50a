"""Fits of a chain whose rates hold effects, under `per_subject` or `per`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import user_name
from glrsim.errors import InputError, RunError
from glrsim.inference.likelihood import RowEstimates, shift_of
from glrsim.inference.maximum_likelihood import FitProblem
from glrsim.inference.options import Search
from glrsim.inference.result import Fit
from glrsim.likelihood.chain.likelihood import ChainLikelihood, log_chances
from glrsim.likelihood.chain.method import ChainMle
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.chain.request import ChainRequest
from glrsim.likelihood.laplace.base import LaplaceMethod
from glrsim.likelihood.method import Diagnosis
from glrsim.likelihood.options import Cls
from glrsim.likelihood.random_effects.effects import required_of
from glrsim.likelihood.rows.copies import Copies
from glrsim.likelihood.series.parts import repeated
from glrsim.models.chain.regularity import refuse_jumps
from glrsim.streams import Stream

_APART = 1e-9  # between the trial effects of two subjects, so that each has settings of its own


class ChainCopies(Copies):
    """Each pair of rows is given the rows before it. The last scores are the slopes in the effects."""

    def __init__(self, seen: ObservedChain, hidden: Sequence[sp.Symbol]) -> None:
        super().__init__()
        self.seen, self.hidden, self.size = seen, hidden, len(seen.later)
        self.parameters = seen.parameters.with_shifts(hidden)
        shifted = seen.space.chain.substituted({each: each + shift_of(each) for each in hidden})
        self.chain = replace(shifted, parameters=self.parameters.by_name)
        self.rough = np.zeros(len(self.parameters.free), bool)

    def _objective(self, copies: int) -> Callable[[Floats, bool, Floats], RowEstimates]:
        data, start = repeated(self.seen.data, copies), np.pad(self.seen.start, (0, len(self.hidden)))
        data = data.with_covariates(
            dict.fromkeys(map(str, self.hidden), _APART * (1.0 + data.levels_of(None)).astype(float))
        )
        seen = ObservedChain(self.chain, self.parameters, start, data, self.seen.continuous)
        objective = ChainLikelihood(seen, log_chances(seen)).objective(1, Stream(0))
        lines = np.array([[self.chain.covariates.index(each)] for each in self.hidden])

        def evaluate(theta: Floats, gradient: bool, hidden: Floats) -> RowEstimates:
            for rows in (seen.earlier, seen.later):
                seen.space.settings[lines, seen.setting[rows]] = hidden
            found, counts = objective(theta, gradient), seen.counts[seen.which]
            return RowEstimates.exact(
                found.log_density[seen.which] / counts, found.scores[seen.which] / counts[:, None]
            )

        return evaluate


class ChainEffects(LaplaceMethod):
    request: ChainRequest

    def __init__(self, request: ChainRequest, settings: Any, search: Search) -> None:
        super().__init__(request, settings)
        chain, data = request.chain, request.typical.data
        self.key = ("model", "per" if any(each.column for each in chain.effects) else "per_subject")
        if isinstance(settings, Cls):
            raise InputError("least squares takes no effects. Use mle.")
        if data.weights is not None:
            raise InputError("rows that share effects cannot be weighted. Repeat them.", ("data", "weights"))
        if request.settings.intervals == "bootstrap":
            raise InputError("the bootstrap does not redraw a chain's effects. Use profile.", ("intervals",))
        self._set_factors({each.score: each.column for each in chain.effects}, data)
        refuse_jumps(chain, None, tuple(self.hidden), "Let the rates change smoothly with the effects.")
        for column in filter(None, self.factors):
            earlier, later = (data.levels[column][rows] for rows in data.pairs)
            for row in data.pairs[1][earlier != later][:1]:
                raise self.refused(
                    f"a subject's '{column}' changes at {data.name_rows(np.array([row]))}. Give it one"
                )
        self.given = ChainMle(request, settings, search)
        self._check(data)

    def _places(self, data: Dataset) -> Ints:
        return self.request.typical.like(data).later

    def _copies(self, data: Dataset) -> Copies:
        return ChainCopies(self.request.typical.like(data), self.hidden)

    def _is_defined(self, data: Dataset, theta: Floats) -> bool:
        parameters, effects = self.request.parameters, [each.drawn for each in self.request.chain.effects]
        return all(x >= 0 for x in vectorised(required_of(effects), parameters.symbols)(parameters.at(theta)))

    def problem(self, data: Dataset) -> FitProblem:
        return replace(super().problem(data), box=self.given.problem(data).box)

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        try:
            return self.given.diagnose(self._with_drawn_effects(data, fit.estimate, stream), fit, stream)
        except RunError:
            return Diagnosis({})

    def summary(self) -> str:
        return self._summary(user_name(each.drawn) for each in self.request.chain.effects)
