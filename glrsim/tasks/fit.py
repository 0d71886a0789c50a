"""`task: fit` for independent and Markov observations."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config import fit as schema
from glrsim.config.limits import require_memory
from glrsim.errors import InputError, NotApplicableError, RunError, at_key
from glrsim.fitting.auto import ImpossibleRowsError
from glrsim.fitting.result import Fit
from glrsim.likelihood.rows.inputs import inputs_to_observe
from glrsim.likelihood.rows.model import RowModel, refuse_without_smooth_likelihood
from glrsim.likelihood.rows.predictive import predictive
from glrsim.model.domain import undefined_because
from glrsim.model.expressions import symbol
from glrsim.model.simulation import Series
from glrsim.streams import Stream
from glrsim.tasks.base import Columns, Outcome
from glrsim.tasks.fit_explanation import explain_method, why
from glrsim.tasks.fit_methods import CONDITIONAL_SAMPLES, Method, Target
from glrsim.tasks.series_fit import SeriesFit


class FitTask(SeriesFit):
    estimators = schema.ESTIMATORS
    searches = schema.SEARCHES

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        super().__init__(config, folder)
        if self.model.states:
            raise NotApplicableError(
                "a model with 'state' can be fitted to one output only.", ("model", "output")
            )
        self.row_model = RowModel(self.model, [symbol(name) for name in self.box.names])
        self.observation = observation = self.row_model.observation
        self.require_enough_rows()
        target = Target(observation, self.parameters, self.box, self.config.errors)
        refuse_without_smooth_likelihood(observation, target.wrt)
        for label, entry in self.entries.items():
            if isinstance(entry, schema.InputMle):
                with at_key(*self.keys[label]):
                    names = inputs_to_observe(observation, target.wrt)
                self.data.observe_inputs(names)
        context = self._typical_context()
        if reason := undefined_because(observation, self.parameters.at(self.box.start), context):
            raise InputError(f"at the start, {reason}. Change the model or the start.", ("fit",))
        self.methods = {}
        for label, entry in self.entries.items():
            with at_key(*self.keys[label]):
                self.methods[label] = Method(entry, self.search_of[label], target, context)
                _require_room_for_samples(self.methods[label])

    def _typical_context(self) -> Floats:
        if not self.observation.context:
            return np.zeros((0, 1))
        with at_key("data"):
            return self.row_model.rows(self.data.sample(Stream(0))).context

    def why(self, label: str) -> str:
        return why(self.methods[label])

    def _inputs(self, series: Series) -> dict[str, Floats]:
        return {name: values[self.stepped] for name, values in series.inputs.items()}

    def fit(self, label: str, series: Series, stream: Stream) -> Fit:
        rows = self.row_model.rows(series)
        try:
            fit = self.methods[label].fit(rows, self._inputs(series), self.name_rows, stream)
        except ImpossibleRowsError as error:
            raise RunError(
                f"the density is zero or undefined for {self.name_rows(error.rows)} at every "
                "parameter value "
                "tried. Check those values against what the model can produce, or change the start "
                "or the bounds."
            ) from None
        if reason := undefined_because(self.observation, self.parameters.at(fit.estimate), rows.context):
            raise RunError(f"at the estimate, {reason}. Narrow the bounds to where the model is defined.")
        return fit

    def refit(self, label: str, series: Series, near: Floats, stream: Stream) -> Floats:
        return self.methods[label].refit(self.row_model.rows(series), self._inputs(series), near, stream)

    def diagnose(self, label: str, series: Series, theta: Floats, stream: Stream) -> Outcome:
        observation, values, context = (
            self.observation,
            self.parameters.at(theta),
            self.row_model.rows(series).context,
        )
        outputs = [*(expr for _, expr in observation.companions), observation.output]
        rows: Columns = {}
        curves: Columns = {}
        for number, (output, observed) in enumerate(
            zip(outputs, series.columns[:, self.stepped], strict=True), 1
        ):
            found = predictive(output, observation, values, observed, context, stream.child(number))
            for table, added in (
                (rows, {"row": self.stepped + 1, "observed": observed, "pit": found.pit}),
                (curves, {"at": found.points, "density": found.density}),
            ):
                component = (
                    {"component": np.full(len(next(iter(added.values()))), number)} if outputs[1:] else {}
                )
                for name, column in {**component, **added}.items():
                    table.setdefault(name, []).extend(column.tolist())
        return Outcome({"diagnostics": rows, "fitted_density": curves})

    def explain_estimator(self, label: str, latex: bool) -> Iterator[str]:
        return explain_method(label, self.methods[label], latex)


def _require_room_for_samples(method: Method) -> None:
    """The conditional estimator holds all its points at once, several times over; GLR draws in chunks."""
    samples, search = getattr(method.settings, "samples", None), method.search
    if not method.design:
        growth = search.iterations**search.growth if isinstance(search, schema.Stepping) else 1
        count = (samples or CONDITIONAL_SAMPLES) * growth
        dimensions = min((len(scheme.sampled) for scheme in method.schemes), default=0)
        remedy = "Lower 'samples'" + " or 'growth'" * (growth > 1) + "."
        require_memory(32 * count * dimensions, f"{count:,.0f} samples", remedy, ("samples",))
