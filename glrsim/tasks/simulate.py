"""`task: simulate`: series or paths drawn from a model, in a file that a fit can read."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from glrsim.config.simulate import (
    ChainSimulateSettings,
    CreditSimulateSettings,
    NetworkSimulateSettings,
    SimulateSettings,
)
from glrsim.data.reading import DataReader
from glrsim.data.recording import output_names
from glrsim.errors import InputError, LateRefusalError, RunError, at_key
from glrsim.models.chain.build import build_chain, read_measure
from glrsim.models.chain.printing import chain_notes, describe_chain
from glrsim.models.chain.spec import ChainMeasureSpec
from glrsim.models.credit.build import CreditModel
from glrsim.models.credit.contracts import CustomPayoff
from glrsim.models.credit.printing import describe_credit
from glrsim.models.process.positions import may_have_left
from glrsim.models.process.printing import describe_model
from glrsim.models.process.simulation import SimulatedSeries, latent_names
from glrsim.numerics.averaging import Chunk
from glrsim.settings import validate
from glrsim.streams import Stream
from glrsim.symbolic.elements import element_name
from glrsim.tasks.base import (
    Columns,
    Outcome,
    Summary,
    Tables,
    Unit,
    UnitStreams,
    as_columns,
    columns,
    replicated,
)
from glrsim.tasks.sources import series_source, simulated_panels

_RUNNER_COLUMNS = ("estimator", "replication", "part")
_MOST_STEP_MEANS = 1_000


class _Rows(Protocol):
    notes: list[str]
    cells: int

    def draw(self, replication: int, stream: Stream) -> tuple[Columns, Any]: ...

    def summarise(self, data: pd.DataFrame, means: pd.DataFrame) -> tuple[Any, list[str]]: ...

    def describe(self, latex: bool) -> Iterable[str]: ...


class SimulateTask:
    def __init__(self, settings: Any, folder: Path) -> None:
        self.replications, self.checksums = settings.replications, dict[str, str]()
        self.rows: _Rows
        if isinstance(settings, NetworkSimulateSettings):
            from glrsim.tasks import network_log  # imports Numba, which is slow

            self.rows = network_log.NetworkLog(settings)
        elif isinstance(settings, CreditSimulateSettings):
            self.rows = defaults = _Defaults(settings, folder)
            self.checksums = defaults.model.checksums
        elif isinstance(settings, ChainSimulateSettings):
            self.rows = _Paths(settings)
        else:
            self.rows = _Series(settings, folder)
        self.notes, self.stored_values = self.rows.notes, self.rows.cells * self.replications

    def units(self) -> list[Unit]:
        return replicated(["simulation"], self.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        began = time.perf_counter()
        try:
            table, means = self.rows.draw(unit.replication, streams.data)
        except RunError as error:
            if not (isinstance(self.rows, _Series) and self.rows.model.positions):
                raise
            advice = may_have_left(self.rows.model.positions)
            raise LateRefusalError(f"{error.message.partition('. ')[0]}. {advice}") from None
        seconds = time.perf_counter() - began
        return Outcome({"data": table, "replications": columns({**row, "seconds": seconds} for row in means)})

    def summarise(self, tables: Tables) -> Summary:
        data, means = (
            tables["data"].drop(columns=["estimator", "part"]),
            tables["replications"].drop(columns="part"),
        )
        rows, warnings = self.rows.summarise(data, means)
        summary = pd.DataFrame(rows).assign(estimator="simulation", quantity="mean")
        return Summary({"summary": summary, "data": data, "replications": means}, warnings)

    def explain(self, latex: bool) -> str:
        return "\n".join(self.rows.describe(latex))


class _Series:
    """A row for each step."""

    def __init__(self, settings: SimulateSettings, folder: Path) -> None:
        if settings.data.simulate is None:
            raise InputError("say how many steps to draw, as in 'data: {simulate: 100}'.", ("data",))
        if settings.data.seed is not None and settings.replications > 1:
            raise InputError(
                "this would make all replications equal. Use the top-level 'seed'.", ("data", "seed")
            )
        _, self.model, self.source = series_source(
            settings.model, settings.data, DataReader(settings.data, folder)
        )
        self.notes, self.steps, count = self.source.notes, len(self.source.layout), len(self.model.outputs)
        self.outputs = output_names(count)
        if settings.data.where is not None:
            self.notes.append("Every row is written. 'where' chooses among them when the file is fitted.")
        self.cells = self.steps * (len(_RUNNER_COLUMNS) + count + len(latent_names(self.model)))

    def draw(self, replication: int, stream: Stream) -> tuple[Columns, list[dict[str, Any]]]:
        series = self.source.draw
        assert isinstance(series, SimulatedSeries)
        recorded = series.recorder.written(data := series.true(self.source.fixed_stream or stream))
        table = {"step": np.arange(1, self.steps + 1), **dict(zip(self.outputs, recorded, strict=True))}
        if data.subjects is not None:
            table["subject"] = data.subjects + 1
        listed = {
            name: data.covariates.get(name, np.array(cells, dtype=object))
            for name, cells in series.recorder.given.items()
            if name not in data.latent and not (name == "subject" and name in table)
        }
        for name, values in {**listed, **data.latent}.items():
            table[f"{name}_" if name in (*table, *_RUNNER_COLUMNS) else name] = values
        return as_columns(table), [{name: float(table[name].mean()) for name in self.outputs}]

    def summarise(self, data: pd.DataFrame, means: pd.DataFrame) -> tuple[list[dict[str, Any]], list[str]]:
        is_dependent, rows = len(means) == 1 and self.model.is_recursive, []
        by_subject = (
            is_dependent and self.source.layout.subjects is not None and data["subject"].nunique() > 1
        )
        lacks_error = is_dependent and not by_subject
        endless = [name for name in self.outputs if np.isinf(data[name]).any()]
        for name in self.outputs:
            independent = means[name] if len(means) > 1 or lacks_error else data[name]
            by_shares = by_subject and name not in endless
            found = [_mean(_subject_shares(data, name) if by_shares else independent)]
            if len(means) > 1 and self.steps <= _MOST_STEP_MEANS:
                found += [{"at": step, **_mean(values)} for step, values in data.groupby("step")[name]]
            shared = {"parameter": name if self.outputs[1:] else None, "seconds": means["seconds"].sum()}
            rows += [row | shared for row in found]
        if endless:
            return rows, [
                f"some values of '{endless[0]}' are infinite, and so is its mean. To cut them off, add "
                f"'censored: {{right: {endless[0]} >= LIMIT}}' to 'data'."
            ]
        if len(data) == 1:
            return rows, ["one value has no error. Add steps or 'replications'."]
        return rows, [
            "the steps of one series are dependent, so its mean has no error. Add 'replications'."
        ] * lacks_error

    def describe(self, latex: bool) -> list[str]:
        return [*describe_model(self.model, latex), "", f"Each series has {self.steps:,} steps."]


class _Paths:
    """A row for each event of a chain, or for each time at which it is seen."""

    def __init__(self, settings: ChainSimulateSettings) -> None:
        from glrsim.likelihood.chain.panels import SimulatedPanels, VisitPlan  # imports Numba, which is slow

        data = settings.data
        given = (data.covariates or (), data.entered_exactly) if data else ()
        self.chain = build_chain(settings.model, *given)
        if data is None:
            stops = isinstance(settings.measure, dict) and "first_passage" in settings.measure
            spec = validate(ChainMeasureSpec, settings.measure) if stops else None
            ends = read_measure(self.chain, spec, settings.horizon, settings.until)
            self.source = SimulatedPanels(
                replace(self.chain, recorded=()), ends, VisitPlan(), settings.max_events
            )
        elif data.simulate is None or settings.horizon or settings.until:
            raise InputError("give either 'data: {simulate: 100}', or a 'horizon' or 'until'.", ("data",))
        elif data.seed is not None:
            raise InputError("use the top-level 'seed' here.", ("data", "seed"))
        else:
            self.source = simulated_panels(self.chain, data, settings.max_events)
        self.notes = chain_notes(self.source.space)
        if data is None and self.chain.recorded:
            self.notes.append(
                "These are the true states. 'recorded' applies at the visits of 'data.simulate'."
            )
        self.cells = ((data.simulate or 1) * data.subjects if data else 1) * (3 + len(self.chain.variables))

    def draw(self, replication: int, stream: Stream) -> tuple[Columns, list[dict[str, Any]]]:
        data, means = self.source(stream), []
        assert data.subjects is not None
        # Numbered through, so that a fit to the whole file keeps the replications apart.
        table = as_columns(
            {"subject": data.subjects + 1 + (replication - 1) * self.source.plan.subjects, "time": data.times}
        )
        for variable, values in zip(self.chain.variables, data.values, strict=True):
            written = {
                x: self.chain.written(variable, x) for x in (*np.unique(values).tolist(), *variable.listed)
            }
            is_taken = variable.name in (*_RUNNER_COLUMNS, "subject")
            table[variable.name + "_" * is_taken] = [written[x] for x in values.tolist()]
            # Its average over time, holding each row until the next; for a label, its share.
            held = values[data.pairs[0]]
            shares = {f"{variable.name} == {written[x]}": held == x for x in variable.listed}
            for name, each in (shares if variable.is_labelled else {variable.name: held}).items():
                mean = float(np.average(each, weights=data.gaps)) if len(each) else np.nan
                means.append({"quantity": "mean", "parameter": name, "estimate": mean})
        for name, cells in self.source.columns(data).items():
            table[name + "_" * (name in (*table, *_RUNNER_COLUMNS))] = cells
        return table, means

    def summarise(self, data: pd.DataFrame, means: pd.DataFrame) -> tuple[list[dict[str, Any]], list[str]]:
        rows = [
            {"parameter": name, **_mean(own["estimate"].dropna()), "seconds": own["seconds"].sum()}
            for name, own in means.groupby("parameter", sort=False)
        ]
        warnings = ["the averages over one replication have no error. Add 'replications'."] * (
            means["replication"].nunique() == 1
        )
        if instant := means.loc[means["estimate"].isna(), "replication"].nunique():
            warnings.append(f"{instant:,} paths stopped at time 0, and so are in no average over time.")
        return rows, warnings

    def describe(self, latex: bool) -> list[str]:
        source, plan = self.source, self.source.plan
        seen = "at every event" if plan.continuous else f"at {len(plan.times):,} times"
        return [
            *describe_chain(source.space, latex),
            "",
            f"Paths in each replication: {plan.subjects:,}, recorded {seen}.",
        ]


class _Defaults:
    """A row for each scenario of a credit portfolio."""

    def __init__(self, settings: CreditSimulateSettings, folder: Path) -> None:
        with at_key("model"):
            self.model = CreditModel(settings.model, folder)
        self.notes, self.count = self.model.notes, settings.data.simulate
        self.measured = ["payment"] + ["defaults", "loss"] * (
            not isinstance(self.model.contract, CustomPayoff)
        )
        self.cells = self.count * (
            len(_RUNNER_COLUMNS) + 2 + len(self.measured) + len(self.model.portfolio.rates)
        )

    def draw(self, replication: int, stream: Stream) -> tuple[Columns, list[dict[str, Any]]]:
        portfolio, contract = self.model.portfolio, self.model.contract
        uniforms = Chunk(1 + len(portfolio.rates), self.count, stream.generator()).uniforms
        scenarios = portfolio.scenarios(uniforms[0], uniforms[1:])
        table = {"scenario": np.arange(1, self.count + 1), "payment": contract.value(scenarios)}
        if not isinstance(contract, CustomPayoff):
            defaulted = scenarios.defaulted(contract.maturity)
            table |= {"defaults": defaulted.sum(0), "loss": self.model.losses @ defaulted}
        table["frailty"] = scenarios.frailty
        table |= {element_name("time", k): times for k, times in enumerate(scenarios.times, 1)}
        return as_columns(table), [{name: float(table[name].mean()) for name in self.measured}]

    def summarise(self, data: pd.DataFrame, means: pd.DataFrame) -> tuple[list[dict[str, Any]], list[str]]:
        rows = [{"parameter": x, **_mean(data[x]), "seconds": means["seconds"].sum()} for x in self.measured]
        return rows, ["one scenario has no error. Draw more."] * (len(data) == 1)

    def describe(self, latex: bool) -> list[str]:
        return [*describe_credit(self.model, latex), "", f"Scenarios in each replication: {self.count:,}."]


def _subject_shares(data: pd.DataFrame, name: str) -> pd.Series:
    """One independent number for each subject, whose mean is that of all rows."""
    mean = data[name].mean()
    sums = (data[name] - mean).groupby(data["subject"]).sum()
    return mean + sums * len(sums) / len(data)


def _mean(values: pd.Series) -> dict[str, float]:
    if values.empty or np.isinf(values).any():
        return {"estimate": values.mean(), **dict.fromkeys(("std_error", "ci_low", "ci_high"), math.nan)}
    scale = 2.0 ** (math.frexp(values.abs().max())[1] - 1)  # so that no square overflows
    mean, error = values.mean(), (values / scale).std() * scale / math.sqrt(len(values))
    reach = special.stdtrit(len(values) - 1, 0.975) * error
    return {"estimate": mean, "std_error": error, "ci_low": mean - reach, "ci_high": mean + reach}
