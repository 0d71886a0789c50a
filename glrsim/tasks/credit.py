"""`task: sensitivity` on a credit portfolio: a contract's value, and its derivative in theta."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from glrsim.config import credit as schema
from glrsim.config.sampling import DEFAULT_SAMPLES, SamplingSettings
from glrsim.config.settings import validate, validate_estimators
from glrsim.errors import InputError, at_key, listing
from glrsim.estimator.credit import integrands
from glrsim.estimator.credit.differences import Differences
from glrsim.estimator.credit.scores import frailty_score_formula, glr_weights
from glrsim.model.credit.build import CreditModel
from glrsim.model.credit.contracts import CustomPayoff, KthToDefault, Tranche
from glrsim.model.printing import show
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.sampling.differences import error_model
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams
from glrsim.tasks.sampling import PART_SAMPLES, describe_work, run_part, sampling_units
from glrsim.tasks.sampling_tables import Quantity, summarise_parts

_WAYS = {
    "conditional": "integrates out one name's default time at a time, given the frailty and the other names",
    "ipa": "differentiates the premiums along the path",
    "lr": "weighs the payment by the score of the frailty and of the defaults that decide it",
    "glr": "weighs the payment by the frailty's score plus a weight d for each name",
}


class CreditTask:
    settings = schema.CreditSettings
    estimators = schema.ESTIMATORS

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(schema.CreditSettings, config)
        with at_key("model"):
            self.model = CreditModel(settings.model, folder)
        if settings.wrt != ["theta"]:
            raise InputError("a credit model has one parameter, its copula's. Write [theta].", ("wrt",))
        self.checksums, self.notes = self.model.checksums, list(self.model.notes)
        self.entries, keys = validate_estimators(schema.ESTIMATORS, settings.estimator)
        self.part_samples = PART_SAMPLES * 10 // max(len(self.model.portfolio.rates), 10)
        self.steps: dict[str, float] = {}
        for label, entry in self.entries.items():
            with at_key(*keys[label]):
                self._prepare(label, entry)

    def _prepare(self, label: str, entry: SamplingSettings) -> None:
        if isinstance(entry, schema.CreditFd):
            differences = self._differences(entry)
            error = error_model(
                entry.samples or DEFAULT_SAMPLES, entry.sampler == "sobol", entry.target_error
            )
            with at_key("step"):
                self.steps[label] = entry.step or differences.pilot_step(error)
                differences.require(self.steps[label])
            if entry.step is None:
                self.notes.append(f"{label}: a pilot run chose the step {self.steps[label]:.3g}.")
        elif isinstance(entry, schema.CreditAuto):
            why = (
                "lr with a baseline, which needs to know nothing about the payoff"
                if isinstance(self.model.contract, CustomPayoff)
                else "conditional, which is unbiased across the payment's jumps and has the least variance"
            )
            self.notes.append(f"{label}: uses {why}.")
        self._integrand(label, None)

    def _differences(self, entry: schema.CreditFd) -> Differences:
        return Differences(self.model.portfolio, self.model.contract, entry.scheme, entry.numbers)

    def _method(self, entry: SamplingSettings) -> str:
        if isinstance(entry, schema.CreditAuto):
            return "lr" if isinstance(self.model.contract, CustomPayoff) else "conditional"
        return entry.name

    def _integrand(self, label: str, pilot: Stream | None) -> Integrand:
        entry, portfolio, contract = self.entries[label], self.model.portfolio, self.model.contract
        if isinstance(entry, schema.CreditFd):
            return self._differences(entry).integrand(self.steps[label])
        method = self._method(entry)
        if method == "lr":
            baseline = getattr(entry, "baseline", True)
            if baseline is True and pilot:
                baseline = integrands.pilot_mean(portfolio, contract, pilot)
            return integrands.lr(portfolio, contract, float(baseline))
        make = {"conditional": integrands.conditional, "ipa": integrands.ipa, "glr": integrands.glr}
        return make[method](portfolio, contract)

    def units(self) -> list[Unit]:
        return sampling_units(self.entries, self.config.replications, self.part_samples)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        integrand = self._integrand(unit.estimator, streams.own.child("baseline"))
        # A first call derives and tabulates, which should not count as sampling time.
        integrand.values(Chunk(integrand.dimensions, 2, streams.own.child("warm-up").generator()))
        step = {"step": self.steps[unit.estimator]} if unit.estimator in self.steps else None
        quantities = [Quantity("mean"), Quantity("derivative", "theta", extra=step)]
        entry = self.entries[unit.estimator]
        return run_part(integrand, quantities, entry, unit.part, streams.own, self.part_samples)

    def summarise(self, tables: Tables) -> Summary:
        return summarise_parts(tables, self.config.level)

    def explain(self, latex: bool) -> str:
        lines = list(self._describe_model(latex))
        for label, entry in self.entries.items():
            lines += ["", f"Estimator {label}: {describe_work(entry)}", *self._describe(label, entry, latex)]
        return "\n".join(lines)

    def _describe_model(self, latex: bool) -> Iterator[str]:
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

    def _describe(self, label: str, entry: SamplingSettings, latex: bool) -> Iterator[str]:
        if isinstance(entry, schema.CreditFd):
            yield f"  {entry.scheme} differences, step {self.steps[label]:.3g}, {entry.numbers} numbers."
            return
        method, copula = self._method(entry), self.model.portfolio.copula
        yield f"  {method} {_WAYS[method]}."
        if method in ("glr", "lr"):
            yield f"  score of the frailty y: {show(frailty_score_formula(copula), latex)}"
        if method == "glr":
            r, d = glr_weights(copula)
            yield f"  with x = -log(u)/y, r = {show(r, latex)}, which vanishes at both edges"
            yield f"  d = {show(d, latex)}"
