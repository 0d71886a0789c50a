"""`task: optimize`: the decisions at which an objective is best, within constraints."""

import time
from pathlib import Path
from typing import Any

from glrsim.config.forms import FORMS
from glrsim.errors import InputError, RunError, at_key, listing
from glrsim.inference.uncertainty import Uncertainty
from glrsim.optimization.optimizer import Optimizer
from glrsim.optimization.problem import DecisionProblem
from glrsim.settings import validate_choice
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams, columns, prepare_each, replicated
from glrsim.tasks.optimize_tables import iterates, result_rows, slice_rows, summarise_optima


class OptimizeTask:
    def __init__(self, settings: Any, folder: Path) -> None:
        self.settings, self.problem = settings, DecisionProblem(settings, folder)
        self.box, form = self.problem.space.box, FORMS["optimize", self.problem.responder.form]
        with at_key("sa"):
            method = validate_choice(form.searches, settings.sa or "auto", "method", "method")
        self.plans = prepare_each(
            settings, form.estimators, lambda entry: Optimizer(self.problem, entry, method, settings.budget)
        )
        self.checksums = {name: x for plan in self.plans.values() for name, x in plan.checksums.items()}
        self.derives_input_errors = not self.problem.space.is_whole.any()  # those move in steps
        self.notes = self.problem.notes + [
            f"{label}: {note}" for label, plan in self.plans.items() for note in plan.notes
        ]

    def take_uncertainty(self, uncertainty: Uncertainty) -> list[str]:
        """From `parameters_from`. Returns notes."""
        try:
            for plan in self.plans.values():
                plan.take_uncertainty(self.problem, uncertainty)
        except (InputError, RunError) as error:
            self.derives_input_errors = False
            return [f"The goals have no derivatives in {listing(uncertainty.names)}: {error.message}"]
        return []

    def units(self) -> list[Unit]:
        return replicated(self.plans, self.settings.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        began, level = time.perf_counter(), self.settings.level
        found = self.plans[unit.estimator].solve(streams.own)
        tables = {"trajectories": iterates(found)}
        if unit.replication == 1 and not found.is_away.any():
            tables["slices"] = columns(slice_rows(found, level))
        shared = {"seconds": time.perf_counter() - began, "paths": found.oracle.meter.used}
        tables["replications"] = columns(row | shared for row in result_rows(found, level))
        return Outcome(tables, list(found.warnings()))

    @property
    def _whole(self) -> list[str]:
        return [name for name in self.box.names if name not in self.problem.continuous]

    def summarise(self, tables: Tables) -> Summary:
        warnings = [
            f"{label}: {x}" for label, plan in self.plans.items() for x in dict.fromkeys(plan.warnings)
        ]
        return Summary(summarise_optima(tables, self._whole, self.settings.level), warnings)

    def explain(self, latex: bool) -> str:
        objective, *constraints = self.problem.goals.rows
        lines = [
            f"{'Minimise' if objective.way > 0 else 'Maximise'} {objective.text} over:",
            *self.box.describe(self._whole),
            *(["subject to:"] * bool(constraints)),
            *(f"  {each.text}" for each in constraints),
        ]
        for label, plan in self.plans.items():
            lines += ["", f"Estimator {label}:", *plan.explain(latex)]
        return "\n".join(lines)
