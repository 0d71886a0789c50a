"""The summary as text cells, for the terminal and the page."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glrsim.data.stored import COVARIATE
from glrsim.store.result import Run

_LABELS = ("estimator", "measure", "quantity", "parameter", "subject", "at")
_MOST_COVARIATES = 4  # beside a prediction
_MOST_DIGITS = 15  # that a float always holds
_WHOLE = (1e7, 1e13)  # shown in full, so that a time stamp keeps its seconds
_EXTRAS = (
    "input_error",
    "mc_error",
    "sd",
    "rms_offset",
    "coverage",
    "variance",
    "variance_time",
    "converged",
    "missing_units",
    "seconds",
)


def sweep_value(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        short = f"{value:.0e}".replace("e+0", "e").replace("e+", "e")
        return short if abs(value) >= 1e4 and float(short) == value else f"{value:.10g}"
    return str(value)


def summary_cells(run: Run, most: int | None = None) -> tuple[list[str], list[list[str]]]:
    """The header and the rows, without empty columns. The `most` rows are shared among the quantities."""
    summary = run.summary
    if most and len(summary) > most:
        ranks = summary.groupby("quantity").cumcount().to_numpy()
        summary = summary.iloc[np.sort(np.argsort(ranks, kind="stable")[:most])]
    return _cells(summary, run.info["sweep_columns"])


def prediction_cells(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    plain = table.rename(
        columns=lambda name: (
            name.removeprefix(COVARIATE) if name.removeprefix(COVARIATE) not in table else name
        )
    )
    return _cells(
        plain,
        [new for new, old in zip(plain, table, strict=True) if old.startswith(COVARIATE)][:_MOST_COVARIATES],
    )


def _cells(summary: pd.DataFrame, keys: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    labels = [name for name in (*keys, *_LABELS) if name in summary and summary[name].notna().any()]
    extras = [name for name in _EXTRAS if name in summary and summary[name].notna().any()]
    rows = [
        [
            *("" if pd.isna(row[name]) else sweep_value(row[name]) for name in labels),
            _estimate(row),
            _figure(row["std_error"], 3),
            _interval(row),
            *(_figure(row[name], 3 if name != "mc_error" else 2) for name in extras),
        ]
        for row in summary.to_dict("records")
    ]
    return [*labels, "estimate", "std_error", "interval", *extras], rows


def _estimate(row: dict[Any, Any]) -> str:
    """No comparison needs a log-likelihood's fourth decimal, however small its error."""
    is_loglik = row.get("quantity") in ("loglik", "log_evidence") and row["std_error"] > 0
    return _rounded(row["estimate"], max(row["std_error"], 0.1) if is_loglik else row["std_error"])


def _figure(value: Any, digits: int) -> str:
    if pd.isna(value):
        return ""
    return ("yes" if value else "NO") if isinstance(value, bool) else f"{value:.{digits}g}"


def _rounded(value: float, error: float) -> str:
    """To the error's third digit."""
    if pd.isna(value):
        return "n/a"
    if pd.isna(error) or not 0 < error < math.inf or not 0 < abs(value) < math.inf:
        return f"{value:.0f}" if _WHOLE[0] <= abs(value) < _WHOLE[1] else f"{value:.7g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3
    return f"{value:.{min(max(digits, 2), _MOST_DIGITS)}g}"


def _interval(row: dict[Any, Any]) -> str:
    if pd.isna(row["ci_low"]) and pd.isna(row["ci_high"]):
        return ""
    error = max(row["std_error"], row.get("input_error", 0.0))
    return f"[{_rounded(row['ci_low'], error)}, {_rounded(row['ci_high'], error)}]"
