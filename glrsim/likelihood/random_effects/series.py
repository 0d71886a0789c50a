"""Series with a state, at many values of each subject's effects."""

from collections.abc import Callable
from typing import Any

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.errors import Refusal
from glrsim.inference.likelihood import RowEstimates
from glrsim.inference.options import AutoSearch
from glrsim.likelihood.forward.method import ForwardAlgorithm
from glrsim.likelihood.kalman.method import KalmanFilter
from glrsim.likelihood.recursion.method import Recursion
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.copies import Copies
from glrsim.likelihood.series.method import SeriesMethod
from glrsim.likelihood.series.parts import SeriesLikelihood, repeated
from glrsim.streams import Stream

_METHODS = (Recursion, ForwardAlgorithm, KalmanFilter)


def series_method(request: ProcessRequest, settings: Any) -> SeriesMethod | Refusal:
    """An exact one, for a request whose `varying` covariates are the effects."""
    for kind in _METHODS:
        if (
            isinstance(found := kind.match(request, settings, AutoSearch()), SeriesMethod)
            and not found.is_sampled
        ):
            return found
    return Refusal("given the effects, the states have no exact likelihood")


class SeriesCopies(Copies):
    """Each row's density is given the rows before it."""

    def __init__(self, method: SeriesMethod, data: Dataset) -> None:
        super().__init__()
        self.method, self.data, self.size = method, data, len(method.request.explained(data))
        self.rough = method.likelihoods(data)[0].rough

    def _objective(self, copies: int) -> Callable[[Floats, bool, Floats], RowEstimates]:
        likelihood = self.method.likelihoods(repeated(self.data, copies))[0]
        assert isinstance(likelihood, SeriesLikelihood)
        objective = likelihood.objective(1, Stream(0))

        def evaluate(theta: Floats, gradient: bool, hidden: Floats) -> RowEstimates:
            likelihood.series.vary(dict(zip(self.method.request.varying, hidden, strict=True)))
            return objective(theta, gradient)

        return evaluate
