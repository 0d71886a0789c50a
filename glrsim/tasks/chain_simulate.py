"""`task: simulate` for a Markov chain or an event system: paths, in a file that a fit can read."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from glrsim.config.chain_tasks import ChainMeasureSpec, ChainSimulateSettings
from glrsim.config.settings import EstimatorSettings, validate
from glrsim.errors import InputError
from glrsim.likelihood.chain.transitions import Panel
from glrsim.model.chain.build import build_chain
from glrsim.model.chain.printing import chain_notes, describe_chain
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams, columns, replicated
from glrsim.tasks.chain_data import SimulatedPanels
from glrsim.tasks.chain_sensitivity import read_measure

_OWN_COLUMNS = ("estimator", "replication", "part", "subject")


class ChainSimulateTask:
    settings = ChainSimulateSettings
    estimators: ClassVar[dict[str, type[EstimatorSettings]]] = {}

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(ChainSimulateSettings, config)
        self.chain = chain = build_chain(settings.model)
        if settings.data is None:
            spec = None if settings.measure is None else validate(ChainMeasureSpec, settings.measure)
            ends = read_measure(
                chain, spec if spec and spec.first_passage else None, settings.horizon, settings.until
            )
            self.source = SimulatedPanels(chain, ends, 1, None, settings.max_events)
        elif settings.data.simulate is None or settings.horizon or settings.until:
            raise InputError("give either 'data: {simulate: 100}', or a 'horizon' or 'until'.", ("data",))
        elif settings.data.seed is not None:
            raise InputError("use the top-level 'seed' here.", ("data", "seed"))
        else:
            self.source = SimulatedPanels.of(chain, settings.data, settings.max_events)
        self.checksums: dict[str, str] = {}
        self.notes = chain_notes(self.source.space)
        rows = (settings.data.simulate or 1) * settings.data.subjects if settings.data else 1
        self.stored_values = rows * settings.replications * (3 + len(chain.variables))

    def units(self) -> list[Unit]:
        return replicated(["simulation"], self.config.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        began = time.perf_counter()
        panel = self.source.draw(streams.data)
        # Numbered through, so that a fit to the whole file keeps the replications apart.
        subjects = panel.subjects + 1 + (unit.replication - 1) * self.source.subjects
        table: dict[str, list[Any]] = {"subject": subjects.tolist(), "time": panel.times.tolist()}
        for variable, values in zip(self.chain.variables, panel.points, strict=True):
            written = {value: self.chain.written(variable, value) for value in np.unique(values).tolist()}
            table[variable.name + "_" * (variable.name in _OWN_COLUMNS)] = [
                written[x] for x in values.tolist()
            ]
        seconds = time.perf_counter() - began
        rows = [{**row, "seconds": seconds} for row in self._averages(panel)]
        return Outcome({"data": table, "replications": columns(rows)})

    def _averages(self, panel: Panel) -> list[dict[str, Any]]:
        """Each variable's average over time, holding each row until the next; for a label, its share."""
        rows = []
        for variable, values in zip(self.chain.variables, panel.points[:, panel.pairs[0]], strict=True):
            series = {variable.name: values}
            if variable.is_labelled:
                series = {
                    f"{variable.name} == {self.chain.written(variable, x)}": values == x
                    for x in variable.listed
                }
            for name, each in series.items():
                mean = float(np.average(each, weights=panel.gaps)) if len(each) else np.nan
                rows.append({"quantity": "mean", "parameter": name, "estimate": mean})
        return rows

    def summarise(self, tables: Tables) -> Summary:
        replications = tables["replications"].drop(columns="part")
        groups = replications.groupby(["estimator", "quantity", "parameter"], sort=False)
        summary = groups.agg(
            estimate=("estimate", "mean"), std_error=("estimate", "sem"), seconds=("seconds", "sum")
        ).reset_index()
        count = replications["replication"].nunique()
        reach = special.stdtrit(count - 1, 0.975) * summary["std_error"]
        summary = summary.assign(ci_low=summary["estimate"] - reach, ci_high=summary["estimate"] + reach)
        warnings = ["the averages over one replication have no error. Add 'replications'."] * (count == 1)
        if instant := int(pd.isna(replications["estimate"]).groupby(replications["replication"]).any().sum()):
            warnings.append(f"{instant:,} paths stopped at time 0, and so are in no average over time.")
        data = tables["data"].drop(columns=["estimator", "part"])
        return Summary({"summary": summary, "data": data, "replications": replications}, warnings)

    def explain(self, latex: bool) -> str:
        source = self.source
        seen = "at every event" if source.times is None else f"at {len(source.times):,} times"
        work = f"ChainPaths in each replication: {source.subjects:,}, recorded {seen}."
        return "\n".join([*describe_chain(source.space, latex), "", work])
