"""`task: sensitivity` for a model in the expression language."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from glrsim.config import sensitivity as schema
from glrsim.config.settings import validate, validate_estimators
from glrsim.errors import at_key
from glrsim.model.printing import describe_model
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams
from glrsim.tasks.sampling import PART_SAMPLES, run_part, sampling_units
from glrsim.tasks.sampling_tables import summarise_parts
from glrsim.tasks.sensitivity_explanation import describe_measure, explain_method, reasons
from glrsim.tasks.sensitivity_methods import Method
from glrsim.tasks.sensitivity_subject import Subject

_FEWEST_PART_SAMPLES = 1 << 14


class SensitivityTask:
    settings = schema.SensitivitySettings
    estimators = schema.ESTIMATORS

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = validate(schema.SensitivitySettings, config)
        self.entries, keys = validate_estimators(schema.ESTIMATORS, self.config.estimator)
        self.subject = Subject(self.config)
        self.methods = {}
        for label, entry in self.entries.items():
            with at_key(*keys[label]):
                self.methods[label] = Method(entry, self.subject)
        self.part_samples = max(4 * PART_SAMPLES // (3 + self.subject.horizon), _FEWEST_PART_SAMPLES)
        self.checksums: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        automatic = {label: each for label, each in self.methods.items() if each.settings.name == "auto"}
        return [f"{label}: {reason}" for label, method in automatic.items() for reason in reasons(method)]

    def units(self) -> list[Unit]:
        return sampling_units(self.entries, self.config.replications, self.part_samples)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        method = self.methods[unit.estimator]
        integrand = method.plan.integrand()
        return run_part(
            integrand, method.quantities, method.settings, unit.part, streams.own, self.part_samples
        )

    def summarise(self, tables: Tables) -> Summary:
        summary = summarise_parts(tables, self.config.level)
        biased = [
            f"{label}: no unbiased estimator applies to '{each.parameter}', so its derivative is a finite "
            "difference, whose bias is not in the standard error."
            for label, method in self.methods.items()
            for each in method.decisions
            if each.step and method.settings.name == "auto"
        ]
        return Summary(summary.tables, [*summary.warnings, *dict.fromkeys(biased)])

    def explain(self, latex: bool) -> str:
        lines = [*describe_model(self.subject.model, latex), "", describe_measure(self.subject, latex)]
        for label, method in self.methods.items():
            lines += ["", *explain_method(label, method, latex)]
        return "\n".join(lines)
