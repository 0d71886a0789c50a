"""Joins finished units into the run's tables."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from glrsim.runner.plan import Cell, Plan, UnitId, plain
from glrsim.runner.work import Record
from glrsim.tasks.base import Columns, Tables

SUMMARY_COLUMNS = (
    "estimator",
    "quantity",
    "parameter",
    "at",
    "estimate",
    "std_error",
    "ci_low",
    "ci_high",
    "seconds",
)


def sweep_column(key: str) -> str:
    return f"sweep.{key}" if key in (*SUMMARY_COLUMNS, "replications") else key


def collect(plan: Plan, records: Mapping[UnitId, Record]) -> Tables:
    """Tables in the plan's order, whatever the order in which units finished."""
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    summarised = False
    for cell in plan.cells:
        swept = {sweep_column(key): swept_cell(value) for key, value in cell.values.items()}
        for name, table in _cell_tables(cell, records).items():
            if name == "summary":
                summarised |= "estimate" in table
                table = table.reindex(columns=list(dict.fromkeys([*SUMMARY_COLUMNS, *swept, *table.columns])))
            if len(table):
                parts[name].append(table.assign(**swept))
    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
    summary = tables.pop("summary", None)
    if summary is None or not summarised:
        summary = pd.DataFrame(columns=list(SUMMARY_COLUMNS))
    elif "missing_units" in summary:
        summary["missing_units"] = summary["missing_units"].fillna(0).astype(int)
    return {"summary": summary, **tables}


def swept_cell(value: Any) -> Any:
    value = plain(value)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else value


def _cell_tables(cell: Cell, records: Mapping[UnitId, Record]) -> Tables:
    stacks: dict[str, list[tuple[Mapping[str, Any], Columns]]] = defaultdict(list)
    missing: dict[str, int] = defaultdict(int)
    for unit in cell.task.units():
        record = records.get(UnitId(cell.name, unit))
        labels = {"estimator": unit.estimator, "replication": unit.replication, "part": unit.part}
        if record is None or record.outcome is None:
            missing[unit.estimator] += 1
            if record:
                stacks["failures"].append((labels, {"message": [record.failure]}))
            continue
        for name, table in {
            **record.outcome.tables,
            "warnings": {"message": record.outcome.warnings},
        }.items():
            stacks[name].append((labels, table))
    frames = {name: _stacked(stack) for name, stack in stacks.items()}
    messages: Tables = {name: frames.pop(name) for name in ("warnings", "failures") if name in frames}
    tables = {"summary": pd.DataFrame({"estimator": []}, dtype=object), **messages}
    if frames:
        summary = cell.task.summarise(frames)
        tables = {**summary.tables, **messages}
        if summary.warnings:
            of_summary = pd.DataFrame({"message": summary.warnings})
            tables["warnings"] = pd.concat([messages["warnings"], of_summary])
    if missing:
        tables["summary"] = _marked(tables["summary"], missing)
    return tables


def _marked(summary: pd.DataFrame, missing: Mapping[str, int]) -> pd.DataFrame:
    """Says how many units each row lacks. An estimator without any result keeps an empty row."""
    present = set(summary.get("estimator", ()))
    if absent := [estimator for estimator in missing if estimator not in present]:
        empty_rows = pd.DataFrame({"estimator": absent})
        summary = pd.concat([summary, empty_rows], ignore_index=True) if len(summary) else empty_rows
    return summary.assign(missing_units=[missing.get(estimator, 0) for estimator in summary["estimator"]])


def _stacked(parts: Sequence[tuple[Mapping[str, Any], Columns]]) -> pd.DataFrame:
    """Each part under its labels, with None where it lacks a column."""
    labels, tables = zip(*parts, strict=True)
    lengths = [len(next(iter(table.values()), ())) for table in tables]
    whole = {name: pd.Series([x[name] for x in labels]).array.repeat(lengths) for name in labels[0]}
    for name in dict.fromkeys(name for table in tables for name in table):
        own = [table.get(name, [None] * length) for table, length in zip(tables, lengths, strict=True)]
        are_arrays = all(isinstance(each, np.ndarray) for each in own)
        whole[name] = np.concatenate(own) if are_arrays else list(chain.from_iterable(own))
    return pd.DataFrame(whole, copy=False)
