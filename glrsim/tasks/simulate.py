"""`task: simulate`: series drawn from a model, in a file that a fit can read."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from glrsim.config.data import DataSettings
from glrsim.config.models import ModelSpec
from glrsim.config.settings import EstimatorSettings, RunSettings, validate
from glrsim.errors import InputError, at_key
from glrsim.model.build import build_model
from glrsim.model.printing import describe_model
from glrsim.model.simulation import Simulator
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams, replicated
from glrsim.tasks.data import DataSource

_OWN_COLUMNS = ("estimator", "replication", "part", "step", "output")
_MOST_STEP_MEANS = 1_000


class SimulateSettings(RunSettings):
    model: ModelSpec
    data: DataSettings
    # Accepted and unused, so that `--set task=simulate` draws the data of a fit's config.
    fit: Any = None
    estimator: Any = None
    sa: Any = None
    errors: Any = None
    level: Any = None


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
        with at_key("model"):
            model = build_model(settings.model)
        self.data = DataSource(settings.data, model, folder)
        self.checksums, self.notes = self.data.checksums, self.data.notes

    def units(self) -> list[Unit]:
        return replicated(["simulation"], self.config.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        began = time.perf_counter()
        series = self.data.sample(streams.data)
        named = {
            f"{name}_" if name in _OWN_COLUMNS else name: x
            for name, x in {**series.states, **series.inputs}.items()
        }
        table = {"step": np.arange(1, len(series.output) + 1), "output": series.output, **named}
        means = {"estimate": [float(series.output.mean())], "seconds": [time.perf_counter() - began]}
        return Outcome({"data": {name: x.tolist() for name, x in table.items()}, "replications": means})

    def summarise(self, tables: Tables) -> Summary:
        data, replications = (
            tables["data"].drop(columns=["estimator", "part"]),
            tables["replications"].drop(columns="part"),
        )
        warnings = []
        if len(replications) > 1:
            rows = [_mean(replications["estimate"])]
            if len(self.data) <= _MOST_STEP_MEANS:
                rows += [{"at": step, **_mean(outputs)} for step, outputs in data.groupby("step")["output"]]
        elif self.simulator.is_recursive:
            rows = [{"estimate": data["output"].mean()}]
            warnings.append(
                "the steps of one series are dependent, so its mean has no error. Add 'replications'."
            )
        else:
            rows = [_mean(data["output"])]
        summary = pd.DataFrame(rows).assign(
            estimator="simulation", quantity="mean", seconds=replications["seconds"].sum()
        )
        return Summary({"summary": summary, "data": data, "replications": replications}, warnings)

    @property
    def simulator(self) -> Simulator:
        assert isinstance(self.data.source, Simulator)
        return self.data.source

    def explain(self, latex: bool) -> str:
        return "\n".join(
            [*describe_model(self.simulator.model, latex), "", f"Each series has {len(self.data):,} steps."]
        )


def _mean(values: pd.Series) -> dict[str, float]:
    mean, error = values.mean(), values.std() / math.sqrt(len(values))
    reach = special.stdtrit(len(values) - 1, 0.975) * error
    return {"estimate": mean, "std_error": error, "ci_low": mean - reach, "ci_high": mean + reach}
