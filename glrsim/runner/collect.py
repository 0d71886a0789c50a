"""Joins finished units into the run's tables."""

import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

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
    stacks: dict[str, Columns] = defaultdict(dict)
    missing: dict[str, int] = defaultdict(int)
    for unit in cell.task.units():
        record = records.get(UnitId(cell.name, unit))
        labels = {"estimator": unit.estimator, "replication": unit.replication, "part": unit.part}
        if record is None or record.outcome is None:
            missing[unit.estimator] += 1
            if record:
                _stack(stacks["failures"], labels, {"message": [record.failure]})
            continue
        for name, table in {
            **record.outcome.tables,
            "warnings": {"message": record.outcome.warnings},
        }.items():
            _stack(stacks[name], labels, table)
    frames = {name: pd.DataFrame(stack) for name, stack in stacks.items()}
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


def _stack(stack: Columns, labels: Mapping[str, Any], table: Columns) -> None:
    held = len(stack.get("estimator", ()))
    added = len(next(iter(table.values()), ()))
    whole = {**{name: [value] * added for name, value in labels.items()}, **table}
    for name in dict.fromkeys([*stack, *whole]):
        if name not in stack:
            stack[name] = [None] * held
        stack[name].extend(whole.get(name) or [None] * added)
