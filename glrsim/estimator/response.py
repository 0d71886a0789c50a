"""Statistics of a model as functions of its parameters: derived once, and then estimated anywhere."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal

import sympy as sp

from glrsim.arrays import Floats
from glrsim.estimator.common import CommonSample


@dataclass(frozen=True)
class Statistic:
    """The mean, a quantile or a shortfall of one number that each path gives."""

    kind: Literal["mean", "quantile", "shortfall"]
    measure: Mapping[str, Any]  # as a config's `measure` is written; empty for a credit contract's payment
    level: float | None = None
    outer: str | None = None  # an expression of `measure` and the parameters, taken in the measure's place


class Response(ABC):
    """Built from a sensitivity's settings, the statistics, and the parameters `wrt` to differentiate in.

    Building raises InputError for any mistake. Responses are pickled.
    """

    parameters: Mapping[str, float]  # all of the model's, in the order of `values`
    is_smooth = False  # whether the estimates are continuous in `wrt`, with the gradients as their slopes
    is_exact = False  # whether nothing is simulated
    passes = 1  # how often `estimate` simulates each path of its sample, as finite differences do
    steps = 1.0  # or events, in a typical path: what a path costs
    exprs: Sequence[sp.Expr] = ()  # of the model and its measures, where a search can see jumps and kinks
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    checksums: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def estimate(self, values: Floats, sample: CommonSample) -> Floats:
        """(groups, statistics, 1 + len(wrt)): each statistic, and then its derivatives.

        The mean over the groups is the estimate, and their spread gives its error. Parameters outside `wrt`
        may move too. Raises InputError or RunError where the model is undefined.
        """

    def reaching_tails(self, values: Floats, paths: int) -> "Response | None":
        """One that samples by importance, if so many plain paths would miss events that weigh at `values`.

        Raises NotApplicableError if they would, and nothing can reach those events.
        """
        return None

    @abstractmethod
    def describe(self, latex: bool) -> Iterable[str]:
        """The model, and how each derivative is estimated."""
