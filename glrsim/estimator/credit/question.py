"""A credit contract's value and its derivative in theta, and a plan for each estimator of them."""

from collections.abc import Iterator
from pathlib import Path

from glrsim.config import credit as schema
from glrsim.config.sampling import SamplingSettings
from glrsim.errors import InputError, at_key, listing
from glrsim.estimator.credit import integrands
from glrsim.estimator.credit.differences import Differences
from glrsim.estimator.credit.scores import frailty_score_formula, glr_weights
from glrsim.estimator.plan import PART_SAMPLES, Quantity, Question, SampledPlan, warmed
from glrsim.model.credit.build import CreditModel
from glrsim.model.credit.contracts import Contract, CustomPayoff, KthToDefault, Tranche
from glrsim.model.credit.scenarios import Portfolio
from glrsim.model.printing import show
from glrsim.sampling.averaging import Integrand
from glrsim.sampling.differences import STENCILS, error_model
from glrsim.streams import Stream

_WAYS = {
    "conditional": "integrates out one name's default time at a time, given the frailty and the other names",
    "ipa": "differentiates the premiums along the path",
    "lr": "weighs the payment by the score of the frailty and of the defaults that decide it",
    "glr": "weighs the payment by the frailty's score plus a weight d for each name",
}


class CreditQuestion(Question):
    """A contract's value, and its derivative in theta."""

    form = "credit"

    def __init__(self, settings: schema.CreditSettings, folder: Path) -> None:
        with at_key("model"):
            self.model = CreditModel(settings.model, folder)
        if settings.wrt != ["theta"]:
            raise InputError("a credit model has one parameter, its copula's. Write [theta].", ("wrt",))
        self.checksums, self.notes = self.model.checksums, self.model.notes

    def prepare(self, settings: SamplingSettings) -> "CreditPlan":
        return CreditPlan(settings, self.model.portfolio, self.model.contract)

    def describe(self, latex: bool) -> Iterator[str]:
        portfolio, contract = self.model.portfolio, self.model.contract
        yield f"Model: {self.model.name}"
        yield f"  copula {portfolio.copula.name}, theta = {portfolio.theta:g}"
        yield f"  generator psi(x) = {show(portfolio.copula.generator, latex)}"
        yield f"  {len(portfolio.rates):,} names"
        yield f"  default rates {listing(f'{x:.4g}' for x in portfolio.rates)}"
        if not isinstance(contract, CustomPayoff):
            yield f"  losses {listing(f'{x:.4g}' for x in self.model.losses)}"
            yield f"  maturity {contract.maturity:g}"
        if isinstance(contract, Tranche):
            yield f"  absorbs the loss from {contract.attachment:.6g} to {contract.detachment:.6g}"
        if isinstance(contract, KthToDefault):
            yield f"  triggered by default number {contract.kth}, with interest {contract.interest:g}"
            if contract.premiums.any():
                due = zip(abs(contract.premiums), contract.dates, strict=True)
                yield f"  premiums {listing(f'{amount:g} at {date:g}' for amount, date in due)}"


class CreditPlan(SampledPlan):
    def __init__(self, settings: SamplingSettings, portfolio: Portfolio, contract: Contract) -> None:
        super().__init__(settings)
        self.portfolio, self.contract, self.method, self.step = portfolio, contract, settings.name, 0.0
        self.part_samples = PART_SAMPLES * 10 // max(len(portfolio.rates), 10)
        if isinstance(settings, schema.CreditFd):
            self.differences = Differences(portfolio, contract, STENCILS[settings.scheme], settings.numbers)
            with at_key("step"):
                self.step = settings.step or self.differences.pilot_step(error_model(settings))
                self.differences.require(self.step)
            self.notes += [f"a pilot run chose the step {self.step:.3g}."] * (settings.step is None)
        elif settings.name == "auto" and isinstance(contract, CustomPayoff):
            self.method, self.notes = (
                "lr",
                ["uses lr with a baseline, which needs to know nothing about the payoff."],
            )
        elif settings.name == "auto":
            self.method = "conditional"
            self.notes = [
                "uses conditional, which is unbiased across the payment's jumps and has the least variance."
            ]
        extra = {"step": self.step} if self.step else None
        self.quantities = [Quantity("mean"), Quantity("derivative", "theta", extra=extra)]
        self._integrand(0.0)  # which raises any refusal

    def _integrand(self, baseline: float) -> Integrand:
        if self.step:
            return self.differences.integrand(self.step)
        if self.method == "lr":
            return integrands.lr(self.portfolio, self.contract, baseline)
        make = {"conditional": integrands.conditional, "ipa": integrands.ipa, "glr": integrands.glr}
        return make[self.method](self.portfolio, self.contract)

    def integrand(self, stream: Stream) -> Integrand:
        baseline = getattr(self.settings, "baseline", True)
        if baseline is True and self.method == "lr":
            baseline = integrands.pilot_mean(self.portfolio, self.contract, stream.child("baseline"))
        return warmed(self._integrand(float(baseline)), stream)

    def explain(self, latex: bool) -> Iterator[str]:
        if isinstance(entry := self.settings, schema.CreditFd):
            yield f"  {entry.scheme} differences, step {self.step:.3g}, {entry.numbers} numbers."
            return
        method, copula = self.method, self.portfolio.copula
        yield f"  {method} {_WAYS[method]}."
        if method in ("glr", "lr"):
            yield f"  score of the frailty y: {show(frailty_score_formula(copula), latex)}"
        if method == "glr":
            r, d = glr_weights(copula)
            yield f"  with x = -log(u)/y, r = {show(r, latex)}, which vanishes at both edges"
            yield f"  d = {show(d, latex)}"
