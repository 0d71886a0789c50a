"""Maximum likelihood for a Markov chain."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError
from glrsim.fitting.driver import FitProblem
from glrsim.fitting.options import Search
from glrsim.fitting.plan import Diagnosis, FitPlan, Rung
from glrsim.fitting.result import Fit
from glrsim.fitting.rungs.chain_starts import paced_starts
from glrsim.likelihood.base import Likelihood
from glrsim.likelihood.chain.likelihood import ChainLikelihood, Terms, log_chances, transform_ranges
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.options import AutoFit, Mle
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

_MOST_REPEATS = 1_000_000  # rows that weights may add to the table of transforms


class ChainPlan(FitPlan):
    """`typical` has the given data, or data like those that will be simulated."""

    def __init__(
        self, rung: Rung, typical: ObservedChain, settings: EstimatorSettings, search: Search
    ) -> None:
        super().__init__(rung, settings, search)
        self.typical = typical

    @cached_property
    def starts(self) -> list[Floats]:
        """The user's, and others for the data's unit of time. A fit begins at the best."""
        return [self.request.box.start, *paced_starts(self.typical, self.request.box)]

    def require_feasible(self) -> None:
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
