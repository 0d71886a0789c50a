"""The error that a fit's uncertainty leaves in each result of a task.

It is the length of the result's slope along the axes of the fit's covariance. Further units, the probes,
find those slopes: from the derived derivatives where there are any, and else by central differences on
common random numbers.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from glrsim.errors import InputError, RunError
from glrsim.estimator.uncertainty import Uncertainty
from glrsim.tasks.base import Outcome, Summary, Tables, Task, Unit, UnitStreams, columns

Build = Callable[[Mapping[str, float], Mapping[str, Any]], Task]  # from shifts and keys to replace

_FIRST_PART = -1000  # below any task's own parts
_STEPS = (1.0, 0.25)  # in standard errors; the second is for a model that is undefined a whole one away
_ROW_KEYS = ["measure", "quantity", "parameter", "at"]
_SIZE_KEYS = ("samples", "target_error", "max_samples")
_TABLE = "input_slopes"


class SlopeProbe(Protocol):
    def units(self) -> list[Unit]:
        """Whose `part` is left to the caller."""

    def slopes(self, unit: Unit, streams: UnitStreams) -> pd.DataFrame:
        """The row keys, `axis` of `axes`, `slope`, and `own`: whether it holds for this estimator alone."""


@dataclass(frozen=True)
class DerivedProbe:
    """The same question, with derivatives in the fitted parameters."""

    task: Task
    label: str  # of the estimator that its unit counts with
    uncertainty: Uncertainty

    def units(self) -> list[Unit]:
        return [Unit(self.label, 1)]

    def slopes(self, unit: Unit, streams: UnitStreams) -> pd.DataFrame:
        rows, found = _summary(self.task, self.task.units()[0], streams), []
        rows = rows[rows["quantity"].str.endswith("derivative")]
        rows = rows.assign(estimate=rows["estimate"].where(rows["std_error"].notna()))
        for (measure, quantity, at), own in rows.groupby(["measure", "quantity", "at"], dropna=False):
            gradient = own.set_index("parameter")["estimate"].reindex(self.uncertainty.names).to_numpy(float)
            of = quantity.removesuffix("derivative").rstrip("_") or "mean"
            found.append((measure, of, None, at, self.uncertainty.error(gradient)))
        return pd.DataFrame(found, columns=[*_ROW_KEYS, "slope"]).assign(axis=0, axes=1, own=False)


@dataclass(frozen=True)
class ShiftedProbe:
    """The same task, a step to each side along one axis."""

    sides: tuple[Task, Task]
    step: float
    axis: int
    axes: int
    every_replication: bool

    def units(self) -> list[Unit]:
        units = (Unit(each.estimator, each.replication) for each in self.sides[0].units())
        return [each for each in dict.fromkeys(units) if self.every_replication or each.replication == 1]

    def slopes(self, unit: Unit, streams: UnitStreams) -> pd.DataFrame:
        below, above = (_summary(side, unit, streams) for side in self.sides)
        both = _keyed(below).merge(_keyed(above), on="key", suffixes=("", "_above"))
        slope = (both["estimate_above"] - both["estimate"]) / (2 * self.step)
        return both[_ROW_KEYS].assign(slope=slope, axis=self.axis, axes=self.axes, own=True)


def make_probes(
    task: Task, config: Mapping[str, Any], build: Build, uncertainty: Uncertainty
) -> tuple[list[SlopeProbe], list[str]]:
    """The probes, and notes on them. A task with a method of its own is handed the uncertainty instead."""
    if take := getattr(task, "take_uncertainty", None):
        return [], take(uncertainty)
    kind, probes = config.get("task", "fit"), list[SlopeProbe]()
    if kind in ("sensitivity", "distribution"):
        with suppress(InputError, RunError):
            derived = build({}, _with_derivatives(config, uncertainty.names))
            probes.append(DerivedProbe(derived, task.units()[0].estimator, uncertainty))
    if probes and kind == "distribution" and not config.get("wrt"):
        return probes, []
    what = "the derivatives' input_error" if probes else "input_error"
    try:
        shifted = [_shifted(build, uncertainty, axis, kind) for axis in range(len(uncertainty.names))]
    except (InputError, RunError) as error:
        return probes, [f"{what} is left empty, as within the fit's uncertainty {error.message}"]
    return [*probes, *shifted], [f"The task is run {2 * len(shifted)} more times, for {what}."]


def _with_derivatives(config: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    entry = config.get("estimator")
    entry = entry[0] if isinstance(entry, list | tuple) else entry
    size = {key: entry[key] for key in _SIZE_KEYS if key in entry} if isinstance(entry, Mapping) else {}
    keys = {"wrt": list(names), "estimator": {"name": "auto", **size}, "replications": 1, "order": None}
    if config["task"] == "sensitivity":
        return keys | {"at": None}
    if asked := config.get("quantities"):
        curves = dict.fromkeys(x.removesuffix("_derivative") for x in np.atleast_1d(asked).tolist())
        keys["quantities"] = [f"{name}_derivative" for name in curves]
    return keys


def _shifted(build: Build, uncertainty: Uncertainty, axis: int, kind: str) -> ShiftedProbe:
    keys = {"intervals": None} if kind == "fit" else {}

    def probe(step: float) -> ShiftedProbe:
        moves = (way * step * uncertainty.axes[:, axis] for way in (-1, 1))
        below, above = (build(dict(zip(uncertainty.names, x.tolist(), strict=True)), keys) for x in moves)
        return ShiftedProbe((below, above), step, axis, len(uncertainty.names), kind == "simulate")

    with suppress(InputError, RunError):
        return probe(_STEPS[0])
    return probe(_STEPS[1])


def _summary(task: Task, like: Unit, streams: UnitStreams) -> pd.DataFrame:
    """Of one estimator and replication, with all its parts."""
    stacks: dict[str, list[pd.DataFrame]] = {}
    for unit in task.units():
        if (unit.estimator, unit.replication) == (like.estimator, like.replication):
            outcome = task.run(unit, UnitStreams(streams.own.child(unit.part), streams.data))
            for name, table in outcome.tables.items():
                stacks.setdefault(name, []).append(pd.DataFrame(table).assign(**vars(unit)))
    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in stacks.items()}
    summary = task.summarise(tables).tables["summary"]
    return summary.reindex(columns=[*_ROW_KEYS, "estimate", "std_error"])


def _keyed(rows: pd.DataFrame) -> pd.DataFrame:
    """With one text that names each row, whatever stands for its empty cells."""
    cells = rows.reindex(columns=_ROW_KEYS).astype({"at": float}).astype(object)
    return rows.assign(key=[repr([None if pd.isna(x) else x for x in row]) for row in cells.to_numpy()])


class TaskWithInputError:
    """A task whose summary has the column `input_error`."""

    def __init__(
        self, task: Task, probes: list[SlopeProbe], notes: list[str], checksums: dict[str, str]
    ) -> None:
        self.task, self.probes, self.own_notes = task, probes, notes
        self.notes, self.checksums = [*notes, *task.notes], task.checksums | checksums
        self.stored_values = getattr(task, "stored_values", 0)

    def units(self) -> list[Unit]:
        return self.task.units() + [
            Unit(unit.estimator, unit.replication, _FIRST_PART - index)
            for index, probe in enumerate(self.probes)
            for unit in probe.units()
        ]

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        if unit.part > _FIRST_PART:
            return self.task.run(unit, streams)
        try:
            slopes = self.probes[_FIRST_PART - unit.part].slopes(unit, streams)
        except (InputError, RunError) as error:
            return Outcome(
                {}, [f"some input_error is left empty, as near the fit's estimates {error.message}"]
            )
        return Outcome({_TABLE: columns(slopes.to_dict("records"))})

    def summarise(self, tables: Tables) -> Summary:
        own = {name: table for name, table in tables.items() if name != _TABLE}
        if not own:
            return Summary({"summary": pd.DataFrame({"estimator": []}, dtype=object)})
        found = self.task.summarise(own)
        summary = found.tables["summary"]
        if "input_error" not in summary:
            slopes = tables.get(_TABLE)
            is_probed = slopes is not None and len(slopes)
            summary = summary.assign(input_error=_errors(summary, slopes) if is_probed else np.nan)
        return Summary({**found.tables, "summary": summary}, found.warnings)

    def explain(self, latex: bool) -> str:
        return "\n".join([*self.own_notes, "", self.task.explain(latex)])


def _errors(summary: pd.DataFrame, slopes: pd.DataFrame) -> list[float]:
    """A derived slope outranks a difference. Differences of 0 show only that no sample changed."""
    found: dict[tuple[str | None, str], float] = {}
    for (label, key, is_own), rows in _keyed(slopes).groupby(["estimator", "key", "own"], sort=False):
        by_axis = rows.astype({"slope": float}).groupby("axis")["slope"].mean()
        error = float(np.linalg.norm(by_axis)) if len(by_axis) == rows["axes"].iloc[0] else np.nan
        if error > 0 or (error == 0 and not is_own):
            found[label if is_own else None, key] = error
    rows = zip(summary["estimator"], _keyed(summary)["key"], strict=True)
    return [found.get((None, key), found.get((label, key), np.nan)) for label, key in rows]
