"""Maximum likelihood for a Markov chain."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError, NotApplicableError, Refusal
from glrsim.inference.likelihood import Likelihood
from glrsim.inference.maximum_likelihood import FitProblem, ImpossibleDataError
from glrsim.inference.options import Search
from glrsim.inference.result import Fit
from glrsim.likelihood.chain.likelihood import ChainLikelihood, Terms, log_chances, transform_ranges
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.chain.request import ChainRequest
from glrsim.likelihood.chain.starts import paced_starts
from glrsim.likelihood.method import Diagnosis, Method
from glrsim.likelihood.options import AutoFit, Cls, ClsGrid, Mle
from glrsim.streams import Stream

_MOST_REPEATS = 1_000_000  # rows that weights may add to the table of transforms


class ChainMle(Method):
    request: ChainRequest

    @classmethod
    def match(cls, request: ChainRequest, settings: Any, search: Search) -> Method | Refusal:
        return Refusal() if isinstance(settings, Cls) else cls(request, settings, search)

    def __init__(self, request: ChainRequest, settings: Any, search: Search) -> None:
        super().__init__(request, settings, search)
        self.typical = typical = request.typical
        if not (typical.space.is_finite or typical.continuous or isinstance(settings, ClsGrid)):
            other = ", or use cls_grid" * typical.is_plain
            raise NotApplicableError(f"this needs finitely many states. Give the range an end{other}.")
        self.check()
        if request.settings.intervals == "bootstrap":
            from glrsim.likelihood.chain.panels import require_whole_weights  # imports Numba, which is slow

            require_whole_weights(typical)

    @cached_property
    def starts(self) -> list[Floats]:
        """The user's, and others for the data's unit of time. A fit begins at the best."""
        return [self.request.box.start, *paced_starts(self.typical, self.request.box)]

    def check(self) -> None:
        """Refuses a chain that is too large, or too fast at every start."""
        terms, parameters, errors = self.terms(self.typical), self.request.parameters, []
        for start in reversed(self.starts):
            try:
                with np.errstate(all="ignore"):
                    terms(parameters.at(start), parameters.wrt)
                return
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def terms(self, seen: ObservedChain) -> Terms:
        return log_chances(seen)

    def likelihoods(self, data: Dataset) -> list[Likelihood]:
        seen = self.typical.like(data)
        return [ChainLikelihood(seen, self.terms(seen))]

    def problem(self, data: Dataset) -> FitProblem:
        problem = super().problem(data)
        objective = problem.candidates[0].objective(1, Stream(0))
        start = max(self.starts, key=lambda theta: objective(theta, False).loglik)
        return replace(problem, box=replace(problem.box, start=start))

    def name_rows(self, data: Dataset, terms: Ints) -> str:
        seen = self.typical.like(data)
        return data.name_rows(seen.later[np.isin(seen.which, terms)])

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        seen, pair = self.typical.like(data), error.estimates.bad_rows[0]
        return (
            f"{seen.name_move(pair)} ({seen.place(pair)}) has probability 0 at every parameter value tried. "
            "Check it against the model's moves, or change the start."
        )

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        seen, generator = self.typical.like(data), stream.generator()
        if (seen.weights % 1).any() or seen.weights.sum() > len(seen.weights) + _MOST_REPEATS:
            return Diagnosis({})
        if (ranges := transform_ranges(seen, self.request.parameters.at(fit.estimate))) is None:
            return Diagnosis({})
        pairs = np.repeat(np.arange(len(seen.weights)), seen.weights.astype(np.int64))
        if (seen.weights > 1).any():  # a row's repeats have no order, and side by side would look dependent
            pairs = generator.permutation(pairs)
        if not (seen.continuous or seen.space.chain.entered_exactly):  # where times tell nothing either
            pairs = pairs[~np.isnan(data.values[:, seen.later[pairs]]).all(0)]
        low, width = (each[seen.which[pairs]] for each in ranges)
        pit = np.clip(low + width * generator.random(len(pairs)), 0, 1)
        return Diagnosis({"diagnostics": {"row": seen.later[pairs] + 1, "pit": pit}})

    def summary(self) -> str:
        return str((Mle if isinstance(self.settings, AutoFit) else type(self.settings)).__doc__)
