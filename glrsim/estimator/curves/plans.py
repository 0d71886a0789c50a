"""The law of the measures of any model, and a plan for each estimator of it: exact, or from samples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.distribution import LawKeys
from glrsim.errors import NotApplicableError
from glrsim.estimator.curves.request import STEPS_NOTE, LawRequest
from glrsim.estimator.curves.sampled import SampledLaw
from glrsim.estimator.curves.source import Measurable, NoExactLawError
from glrsim.estimator.plan import EstimatePlan, Question, SampledPlan, SolvedPlan
from glrsim.sampling.averaging import Integrand
from glrsim.streams import Stream


class TallyingPlan(SampledPlan):
    """Its `laws` are estimated from sorted samples, in units of their own. Its quantities are any others."""

    laws: Sequence[SampledLaw] = ()

    def adopt(self, laws: Sequence[SampledLaw]) -> None:
        self.laws = laws
        self.notes = list(dict.fromkeys([*self.notes, *(note for law in laws for note in law.notes)]))
        self.warnings += [text for law in laws for text in law.warnings]
        if not self.quantities and not self.settings.target_error:
            update: dict[str, Any] = {"samples": max(law.samples for law in laws)}
            if not laws[0].source.dimensions:
                update |= {"sampler": "random", "scrambles": None}
            self.settings = self.settings.model_copy(update=update)

    def integrand(self, stream: Stream) -> Integrand:
        raise NotImplementedError("a plan without quantities has no parts")

    def explain(self, latex: bool) -> Iterator[str]:
        yield from dict.fromkeys(line for law in self.laws for line in law.explain())


class ExactLawPlan(SolvedPlan):
    def __init__(self, settings: Any, question: "LawQuestion") -> None:
        super().__init__(settings)
        rows = []
        for name, subject in question.subjects.items():
            law = subject.exact(subject.values, question.request.wrt, is_optional=settings.name == "auto")
            request = replace(question.request, measure=name).suiting(law)
            self.quantities += request.quantities()
            rows.append(request.rows(request.tables(law))[0])
            self.warnings += law.doubts
            if law.is_discrete and request.wrt and "quantile" in request.places:
                self.notes = [STEPS_NOTE]
        self.rows, self.method = np.concatenate(rows), subject.exact_method

    def solve(self) -> Floats:
        return self.rows

    def explain(self, latex: bool) -> list[str]:
        return [f"  The law comes from {self.method}."]


class LawQuestion(Question):
    """`subjects` has each measure by its name, or a single one under None."""

    warnings: Sequence[str] = ()

    def __init__(self, settings: LawKeys, subjects: Mapping[str | None, Measurable]) -> None:
        self.subjects, self.first = subjects, next(iter(subjects.values()))
        self.request = LawRequest.read(settings, self.first.parameters)

    def prepare(self, settings: Any) -> EstimatePlan:
        if settings.name == "exact" or (
            settings.name == "auto" and not (settings.samples or settings.target_error)
        ):
            try:
                exact = ExactLawPlan(settings, self)
                exact.notes[:0] = [f"exact, from {exact.method}."] * (settings.name == "auto")
                return exact
            except NoExactLawError as refusal:
                if settings.name == "exact":
                    raise NotApplicableError(f"exact does not apply: {refusal.message}. Use auto.") from None
        plan = TallyingPlan(settings)
        plan.warnings += self.warnings
        plan.adopt(
            [
                SampledLaw(x, replace(self.request, measure=name), settings)
                for name, x in self.subjects.items()
            ]
        )
        return plan

    def describe(self, latex: bool) -> list[str]:
        return list(self.first.describe(latex))
