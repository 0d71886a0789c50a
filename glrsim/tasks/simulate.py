"""`task: simulate`: series drawn from a model, in a file that a fit can read."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from glrsim.config.settings import EstimatorSettings, validate
from glrsim.config.simulate import SimulateSettings
from glrsim.errors import InputError
from glrsim.model.printing import describe_model
from glrsim.model.simulation import Simulator
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams, as_lists, replicated
from glrsim.tasks.data import DataSource

_RUNNER_COLUMNS = ("estimator", "replication", "part")
_MOST_STEP_MEANS = 1_000


class SimulateTask:
    settings = SimulateSettings
    estimators: ClassVar[dict[str, type[EstimatorSettings]]] = {}

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(SimulateSettings, config)
        if settings.data.simulate is None:
            raise InputError("say how many steps to draw, as in 'data: {simulate: 100}'.", ("data",))
        if settings.data.seed is not None and settings.replications > 1:
            raise InputError(
                "this would make all replications equal. Use the top-level 'seed'.", ("data", "seed")
            )
        self.data = DataSource(settings.model, settings.data, folder)
        self.checksums, self.notes = self.data.checksums, self.data.notes
        model = self.simulator.model
        width = len(_RUNNER_COLUMNS) + len(model.outputs) + len(model.inputs) + len(model.states)
        self.stored_values = len(self.data) * settings.replications * width

    def units(self) -> list[Unit]:
        return replicated(["simulation"], self.config.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        began = time.perf_counter()
        series = self.data.sample(streams.data)
        table = {
            "step": np.arange(1, len(self.data) + 1),
            **dict(zip(self.outputs, series.columns, strict=True)),
        }
        if series.subjects is not None:
            table["subject"] = series.subjects + 1
        for name, values in {**series.covariates, **series.states, **series.inputs}.items():
            table[f"{name}_" if name in (*table, *_RUNNER_COLUMNS) else name] = values
        means = {
            **{name: [float(table[name].mean())] for name in self.outputs},
            "seconds": [time.perf_counter() - began],
        }
        return Outcome({"data": as_lists(table), "replications": means})

    def summarise(self, tables: Tables) -> Summary:
        data, means = (
            tables["data"].drop(columns=["estimator", "part"]),
            tables["replications"].drop(columns="part"),
        )
        lacks_error = len(means) == 1 and self.simulator.is_recursive
        rows: list[dict[str, Any]] = []
        for name in self.outputs:
            found = [_mean(means[name] if len(means) > 1 or lacks_error else data[name])]
            if len(means) > 1 and len(self.data) <= _MOST_STEP_MEANS:
                found += [{"at": step, **_mean(values)} for step, values in data.groupby("step")[name]]
            rows += [{**row, "parameter": name if self.outputs[1:] else None} for row in found]
        summary = pd.DataFrame(rows).assign(
            estimator="simulation", quantity="mean", seconds=means["seconds"].sum()
        )
        warning = "the steps of one series are dependent, so its mean has no error. Add 'replications'."
        if len(data) == 1:
            warning, lacks_error = "one value has no error. Add steps or 'replications'.", True
        return Summary({"summary": summary, "data": data, "replications": means}, [warning] * lacks_error)

    @property
    def simulator(self) -> Simulator:
        assert self.data.simulator
        return self.data.simulator

    @property
    def outputs(self) -> list[str]:
        count = len(self.simulator.model.outputs)
        return ["output"] if count == 1 else [f"output_{number + 1}" for number in range(count)]

    def explain(self, latex: bool) -> str:
        return "\n".join(
            [*describe_model(self.simulator.model, latex), "", f"Each series has {len(self.data):,} steps."]
        )


def _mean(values: pd.Series) -> dict[str, float]:
    scale = 2.0 ** (math.frexp(values.abs().max())[1] - 1)  # so that no square overflows
    mean, error = values.mean(), (values / scale).std() * scale / math.sqrt(len(values))
    reach = special.stdtrit(len(values) - 1, 0.975) * error
    return {"estimate": mean, "std_error": error, "ci_low": mean - reach, "ci_high": mean + reach}
