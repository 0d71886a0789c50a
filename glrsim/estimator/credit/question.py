"""A credit contract's value and its derivatives, and a plan for each estimator of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config import credit as schema
from glrsim.config.sampling import SamplingSettings
from glrsim.errors import InputError, NotApplicableError, at_key, listing
from glrsim.estimator.credit import integrands
from glrsim.estimator.credit.differences import Differences, pilot_chunk, pilot_step
from glrsim.estimator.credit.law import CreditMeasurable
from glrsim.estimator.credit.movers import Movers
from glrsim.estimator.credit.scores import frailty_score_formula, glr_weights
from glrsim.estimator.curvature import exact_curvature, pair_quantities, pair_rows
from glrsim.estimator.curves.source import NoExactLawError
from glrsim.estimator.plan import (
    PART_SAMPLES,
    EstimatePlan,
    Quantity,
    Question,
    SampledPlan,
    SolvedPlan,
    warmed,
)
from glrsim.estimator.second_order import difference_of_gradient
from glrsim.estimator.stack import stacked_plan
from glrsim.model.credit.build import CreditModel, credit_models
from glrsim.model.credit.contracts import CustomPayoff, Tranche
from glrsim.model.credit.printing import describe_credit
from glrsim.model.printing import show
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.sampling.differences import STENCILS, error_model
from glrsim.streams import Stream

_WAYS = {
    "conditional": "integrates out one name's default time at a time, given the frailty and the other names",
    "ipa": "differentiates the premiums along the path",
    "lr": "weighs the payment by the score of the frailty and of the defaults that decide it",
    "glr": "weighs the payment by the frailty's score plus a weight d for each name",
}


class CreditQuestion(Question):
    """The values of contracts on one portfolio, and their derivatives in theta, the rates and the losses."""

    form = "credit"

    def __init__(self, settings: schema.CreditSettings, folder: Path) -> None:
        self.models = credit_models(settings, folder)
        self.model, self.order = next(iter(self.models.values())), settings.order
        self.movers = Movers.of(self.model, settings.wrt)
        self.checksums, self.notes = self.model.checksums, list(self.model.notes)
        if self.order == 2 and self.movers.has_losses:
            raise InputError(
                "the value is linear in the losses between its kinks, so a second derivative in them says "
                "nothing. Leave them out of 'wrt', or remove this.",
                ("order",),
            )
        if self.movers.has_losses and isinstance(self.model.contract, Tranche):
            self.notes.append(
                "The tranche's ends are shares of the total loss, so they move with each loss. Where the "
                "portfolio's loss can equal an end, the value has a kink, and its two slopes are averaged."
            )
        self.quantities = [Quantity("mean"), *(Quantity("derivative", name) for name in self.movers.names)]
        self.quantities += pair_quantities(self.movers.names) if self.order == 2 else []

    def prepare(self, settings: Any) -> EstimatePlan:
        is_auto = settings.name == "auto"
        if settings.name == "exact" or (is_auto and not (settings.samples or settings.target_error)):
            try:
                return stacked_plan(
                    {name: CreditSolution(settings, self, x) for name, x in self.models.items()}
                )
            except NoExactLawError as refusal:
                if not is_auto:
                    raise NotApplicableError(f"exact does not apply: {refusal.message}. Use auto.") from None
        return stacked_plan({name: CreditPlan(settings, self, x) for name, x in self.models.items()})

    def describe(self, latex: bool) -> Iterator[str]:
        return describe_credit(self.model, latex)


class CreditSolution(SolvedPlan):
    def __init__(self, settings: Any, question: CreditQuestion, model: CreditModel) -> None:
        super().__init__(settings, question.quantities)
        self.subject, self.wrt, self.order = CreditMeasurable(model), question.movers.names, question.order
        self.known = self._mean(self.subject.values, is_optional=settings.name == "auto")
        self.notes = [f"exact, from {self.subject.exact_method}."] * (settings.name == "auto")

    def _mean(self, values: Floats, is_optional: bool = False) -> Floats:
        return self.subject.exact(values, self.wrt, is_optional).mean()[0]

    def solve(self) -> Floats:
        if self.order == 1:
            return self.known
        return np.append(self.known, exact_curvature(self._mean, self.subject.parameters, self.wrt))

    def explain(self, latex: bool) -> list[str]:
        return [f"  The law of the loss comes from {self.subject.exact_method}."]


class CreditPlan(SampledPlan):
    def __init__(self, settings: SamplingSettings, question: CreditQuestion, model: CreditModel) -> None:
        super().__init__(settings, question.quantities)
        self.model, self.movers, self.method = model, question.movers, settings.name
        self.part_samples = PART_SAMPLES * 10 // max(self.movers.count, 10)
        self.steps: dict[str, float] = {}
        if isinstance(settings, schema.CreditFd):
            self._plan_differences(settings, question.order)
        elif settings.name == "auto" and isinstance(model.contract, CustomPayoff):
            self.method = "lr"
            self.notes = ["uses lr with a baseline, which needs to know nothing about the payoff."]
        elif settings.name == "auto":
            self.method = "conditional"
            self.notes = [
                "uses conditional, which is unbiased across the payment's jumps and has the least variance."
            ]
        self.at(model.values)  # which raises any refusal
        if question.order == 2:
            self.steps = {name: self._second_step(row, name) for row, name in enumerate(self.movers.names, 1)}
            self.notes.append(
                f"second derivatives are differences of the first, with the steps {self._listed_steps()} "
                "from a pilot run. Their bias is not in the standard error."
            )

    def _listed_steps(self) -> str:
        return listing(f"{step:.3g} in {name}" for name, step in self.steps.items())

    def _plan_differences(self, settings: schema.CreditFd, order: int) -> None:
        if order == 2:
            raise NotApplicableError("fd takes first derivatives only. Use auto, or remove 'order'.")
        self.differences = Differences(self.model, STENCILS[settings.scheme], settings.numbers)
        with at_key("step"):
            for name in self.movers.names:
                self.steps[name] = settings.step or self.differences.pilot_step(name, error_model(settings))
                self.differences.require(name, self.steps[name])
        self.quantities[1:] = [
            replace(x, extra={"step": self.steps[str(x.parameter)]}) for x in self.quantities[1:]
        ]
        if self.steps and settings.step is None:
            self.notes.append(f"a pilot run chose the step {self._listed_steps()}.")

    def _second_step(self, row: int, name: str) -> float:
        def slopes(points: list[Floats]) -> Floats | None:
            with suppress(InputError):
                own = list(map(self.at, points))
                return np.array([np.asarray(x.values(pilot_chunk(x.dimensions)))[row] for x in own])
            return None

        try:
            return pilot_step(self.model, name, STENCILS["central"], slopes, error_model(self.settings))
        except NotApplicableError as refusal:
            raise NotApplicableError(f"{refusal.message}. Use exact, or remove 'order'.") from None

    def at(self, values: Floats, baseline: float = 0.0) -> Integrand:
        """The payment and its first derivatives, at any values of the parameters."""
        if self.method == "fd":
            return self.differences.integrand(values, self.steps)
        make = {"conditional": integrands.conditional, "ipa": integrands.ipa, "glr": integrands.glr}
        return make.get(self.method, partial(integrands.lr, baseline=baseline))(
            *self.model.at(values), self.movers
        )

    def baseline(self, stream: Stream) -> float:
        given = getattr(self.settings, "baseline", True)
        if given is True and self.method == "lr":
            return integrands.pilot_mean(self.model.portfolio, self.model.contract, stream.child("baseline"))
        return float(given)

    def integrand(self, stream: Stream) -> Integrand:
        at = partial(self.at, baseline=self.baseline(stream))
        first = at(self.model.values)
        if self.method == "fd" or not self.steps:
            return warmed(first, stream)
        own = zip(self.movers.places.tolist(), self.steps.values(), strict=True)
        sides = [difference_of_gradient(at, self.model.values, place, step) for place, step in own]

        def values(chunk: Chunk) -> Floats:
            shared = replace(chunk, net=chunk.uniforms)
            moved = np.array([side.values(shared) for side in sides])
            return np.vstack([np.asarray(first.values(shared)), pair_rows(moved[:, 1:])])

        return warmed(replace(first, values=values), stream)

    def explain(self, latex: bool) -> Iterator[str]:
        if isinstance(entry := self.settings, schema.CreditFd):
            yield f"  {entry.scheme} differences, step {self._listed_steps()}, {entry.numbers} numbers."
            return
        method, copula = self.method, self.model.portfolio.copula
        yield f"  {method} {_WAYS[method]}."
        if self.movers.has_losses:
            yield "  The derivatives in the losses are those of the payment itself."
        if method in ("glr", "lr"):
            yield f"  score of the frailty y: {show(frailty_score_formula(copula), latex)}"
        if method == "glr":
            r, d = glr_weights(copula)
            yield f"  with x = -log(u)/y, r = {show(r, latex)}, which vanishes at both edges"
            yield f"  d = {show(d, latex)}"
