"""Statistics of a model as functions of its parameters: derived once, and then estimated anywhere."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.errors import NotApplicableError
from glrsim.gradients.estimator import NotExactError, solved
from glrsim.gradients.laws.law import MeasureLaw, TalliedLaw
from glrsim.gradients.laws.tally import Outcomes
from glrsim.gradients.measurable import Measurable
from glrsim.models.process.path import MEASURE
from glrsim.numerics.common_numbers import CommonSample
from glrsim.numerics.jackknife import pseudo_values
from glrsim.symbolic.expressions import parameter_scope, read_expression
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.switches import switches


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


class LawResponse(Response):
    """`subjects` has each statistic's measure. Those that are one object share their samples."""

    def __init__(
        self,
        subjects: Sequence[Measurable],
        statistics: Sequence[Statistic],
        wrt: Sequence[str],
        estimator: Any,
    ) -> None:
        self.subjects, self.statistics, self.wrt, self.estimator = subjects, statistics, tuple(wrt), estimator
        self.parameters, values = subjects[0].parameters, subjects[0].values
        scope = {**parameter_scope(self.parameters), "measure": MEASURE}
        self.outers = [read_expression(each.outer, scope) if each.outer else None for each in statistics]
        if estimator.name == "fd" and wrt:
            raise NotApplicableError("a search on this model takes no finite differences. Use auto.")
        self.is_smooth = self.is_exact = solved(estimator, partial(self._exact, values)) is not None
        self.passes, self.notes, self.checksums = len(set(subjects)), subjects[0].notes, subjects[0].checksums
        self.exprs = [
            *(x for each in subjects for x in each.exprs),
            *(x for x in self.outers if x is not None),
        ]
        self.steps = 1.0 if self.is_exact else max(each.steps_per_path() for each in set(subjects))
        self.means = None if self.is_exact else subjects[0].sampled_mean(estimator, self.wrt)
        for subject in () if self.is_exact else set(subjects):
            subject.source(values, self.wrt, None)  # which raises any refusal
        for subject, statistic, outer in zip(subjects, statistics, self.outers, strict=True):
            if wrt and (statistic.kind == "quantile" or outer is not None):
                self._require_slopes(subject, statistic, outer, values)

    def _require_slopes(self, subject: Measurable, statistic: Statistic, outer: Any, values: Floats) -> None:
        """Raises NotApplicableError for a statistic that moves in steps."""
        law: MeasureLaw
        if self.is_exact:
            law = subject.exact(values, self.wrt, False)
        else:
            law = (source := subject.source(values, self.wrt, self.estimator)).pilot(source.pilot_draws)
        moves = isinstance(law, TalliedLaw) and law.has_flows
        steps = switches(outer, [*map(symbol, self.wrt), *[MEASURE] * moves]) if outer is not None else []
        if any(each.jumps for each in steps):
            raise NotApplicableError(
                f"the parameters move the jump of '{statistic.outer}' among the measure's values, which "
                "these derivatives miss. Use a quantile or a shortfall of the measure."
            )
        if (
            statistic.kind == "quantile"
            and not moves
            and law.is_atom(_statistic(law, statistic)[0, :1]).all()
        ):
            raise NotApplicableError(
                "this quantile is one of the measure's separate values, so it moves in steps that no slope "
                "shows. Use a shortfall, or a probability such as mean(measure > 5)."
            )

    def estimate(self, values: Floats, sample: CommonSample) -> Floats:
        if self.is_exact:
            return np.repeat(self._exact(values, False)[None], sample.groups, axis=0)
        drawn: dict[Measurable, tuple[list[Outcomes], bool]] = {}
        found = []
        for subject, statistic, outer in zip(self.subjects, self.statistics, self.outers, strict=True):
            if self.means and statistic.kind == "mean" and outer is None:
                found.append(sample.means(self.means(values)))
                continue
            if subject not in drawn:
                source = subject.source(values, self.wrt, None)
                drawn[subject] = (
                    source.groups(sample.groups, sample.size, sample.sobol, sample.stream),
                    source.is_weighted,
                )
            groups, is_weighted = drawn[subject]
            law = TalliedLaw([self._through(outer, each, values) for each in groups], is_weighted)
            found.append(pseudo_values(_statistic(law, statistic)))
        return np.stack(found, axis=1)

    def _exact(self, values: Floats, is_optional: bool) -> Floats:
        found = []
        for subject, statistic, outer in zip(self.subjects, self.statistics, self.outers, strict=True):
            if statistic.kind == "mean" and outer is None:
                found.append(subject.exact_mean(values, self.wrt, is_optional).mean())
                continue
            law = subject.exact(values, self.wrt, is_optional)
            if isinstance(law, TalliedLaw):
                law = TalliedLaw([self._through(outer, law.tallies[0].outcomes, values)])
            elif outer is not None:
                raise NotExactError(f"'{statistic.outer}' of a passage time is simulated")
            found.append(_statistic(law, statistic)[0])
        return np.array(found)

    def _through(self, outer: sp.Expr | None, outcomes: Outcomes, values: Floats) -> Outcomes:
        """The outcomes of a function of the measure, by the chain rule."""
        if outer is None:
            return outcomes
        exprs = [outer, outer.diff(MEASURE), *(outer.diff(symbol(name)) for name in self.wrt)]
        function = vectorised(exprs, list(map(symbol, self.parameters)), [MEASURE])
        own, rows = stacked(function(values, [outcomes.levels]), len(outcomes.levels)), outcomes.rows.copy()
        flows = rows[1 + len(self.wrt) :]
        flows[:] = np.where(flows != 0, flows * own[1], 0.0) + rows[0] * own[2:]
        return Outcomes(own[0], rows)

    def describe(self, latex: bool) -> Iterator[str]:
        yield from self.subjects[0].describe(latex)
        way = (
            f"exact, from {self.subjects[0].exact_method}" if self.is_exact else "simulated on common numbers"
        )
        yield from ("", f"The statistics and their derivatives are {way}.")


def _statistic(law: MeasureLaw, statistic: Statistic) -> Floats:
    if statistic.kind == "mean":
        assert isinstance(law, TalliedLaw)
        return law.mean()
    return getattr(law, statistic.kind)(np.array([statistic.level]))[..., 0]
