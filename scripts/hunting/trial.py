"""Puts one form of a case to glrsim, as files that a user could run, and reads the answer."""

import math
import re
import traceback
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import glrsim
from hunting.case import Case, Figure, Figures, Form, Quantity

_PACKAGE = str(Path(glrsim.__file__).parent)
# A unit that meets an unexpected exception fails with the exception's class before its message.
_WRAPPED = re.compile(r"(^|: )([A-Z]\w*[a-z][A-Z]\w*|Exception): ")


@dataclass(frozen=True)
class Answer:
    """In the plain model's units."""

    outcome: str
    messages: list[str] = field(default_factory=list)  # the warnings, if it is answered
    figures: Figures = field(default_factory=dict)
    simulation_errors: dict[Quantity, float] = field(default_factory=dict)  # of a fit
    leaks: list[str] = field(default_factory=list)  # Python's warnings, which no user should see
    widths: dict[Quantity, float] = field(default_factory=dict)  # of the intervals


def write_files(case: Case, form: Form, path: Path) -> None:
    data = path.with_suffix(".csv")
    config = yaml.safe_dump(case.config(form, data.name), sort_keys=False, allow_unicode=True, width=math.inf)
    path.write_text(config, encoding="utf-8")
    if case.task != "fit":
        return
    table = pd.DataFrame({key: each.ravel() for key, each in case.data().items()})
    for column in {"y1", "y2"} & set(table):
        table[column] = form.unit * table[column] + form.offset
    if case.steps > 1 and case.subjects > 1:
        table["subject"] = np.repeat(np.arange(case.subjects), case.steps)
    (table + 0).to_csv(data, index=False, float_format="%.15g")  # adding 0 turns -0 into 0


def ask(case: Case, form: Form, path: Path) -> Answer:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("always", UserWarning)
            result = glrsim.run(path, jobs=1)
    except glrsim.GlrsimError as error:
        return _failed([error.message])
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = ([frame for frame in frames if frame.filename.startswith(_PACKAGE)] or frames)[-1]
        return Answer("crashed", [f"{type(error).__name__}: {error} ({last.filename}:{last.lineno})"])
    if result.failures:
        return _failed(result.failures)
    figures, simulation_errors, widths = {}, {}, {}
    for row in result.summary.to_dict("records"):
        quantity, unit, offset = _identified(case, form, row)
        figures[quantity] = Figure(
            (_number(row["estimate"]) - offset) / unit, _number(row["std_error"]) / unit
        )
        simulation_errors[quantity] = _number(row.get("mc_error")) / unit
        widths[quantity] = (_number(row.get("ci_high")) - _number(row.get("ci_low"))) / unit
    unlisted = [each for each in caught if not any(text in str(each.message) for text in result.warnings)]
    leaks = sorted({f"{each.category.__name__}: {each.message}" for each in unlisted})
    return Answer("answered", result.warnings, figures, simulation_errors, leaks, widths)


def _failed(messages: list[str]) -> Answer:
    return Answer("crashed" if any(map(_WRAPPED.search, messages)) else "refused", messages)


def _number(cell: Any) -> float:
    return math.nan if pd.isna(cell) else float(cell)


def _identified(case: Case, form: Form, row: dict[str, Any]) -> tuple[Quantity, float, float]:
    """A row's quantity, and the unit and the offset that it is in."""
    name, at = str(row["quantity"]), None if pd.isna(row["at"]) else _number(row["at"])
    parameter = "" if pd.isna(row["parameter"]) else str(row["parameter"])
    per = form.parameter_units.get(parameter, 1.0)
    if name in ("fitted", "loglik"):
        return Quantity(name, parameter), per, 0.0
    power = {"cdf": 0, "density": -1}.get(name.removesuffix("_derivative"), 1)
    if power < 1:
        at = min(case.points, key=lambda point: abs(form.converted(point) - row["at"]))
    return Quantity(name, parameter, at), form.unit**power / per, form.offset * (name in ("mean", "quantile"))
