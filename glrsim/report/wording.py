"""A single fit's estimates in plain words, and their correlations."""

import math
from typing import Any

import numpy as np
import pandas as pd

from glrsim.inference.checks import SIGNIFICANCE
from glrsim.store.result import Run

_MOST_PARAMETERS = 12  # beyond which a table reads better
_MOST_DECIMALS = 6
_STRONG = 0.95  # a correlation at which either error would be a third, were the other parameter known


def _only_fit(run: Run) -> pd.DataFrame:
    """Its estimates; none if the run has several fits."""
    fitted = run.summary[run.summary["quantity"].isin(["fitted", "posterior"])]
    is_one = (
        len(run.replications)
        and run.replications["replication"].nunique() == 1
        and fitted["parameter"].is_unique
    )
    return fitted if is_one and len(fitted) <= _MOST_PARAMETERS else fitted[:0]


def sentences(run: Run) -> list[str]:
    if (fitted := _only_fit(run)).empty:
        return []
    level = f"{100 * run.info['config'].get('level', 0.95):g}%"
    derived = run.summary[run.summary["quantity"] == "derived"][:_MOST_PARAMETERS]
    found = [_sentence(row, level) for rows in (fitted, derived) for row in rows.to_dict("records")]
    if not fitted["converged"].astype(bool).all():
        found.insert(
            0, "The fit did not converge, so these values are only where it stopped. The warnings say why."
        )
    matrix = _correlations(run, fitted)
    for one, other in zip(*np.nonzero(np.triu(matrix.abs().to_numpy() > _STRONG, 1)), strict=True):
        found.append(
            f"The data barely tell {matrix.index[one]} from {matrix.index[other]}: their estimates have a "
            f"correlation of {matrix.iloc[one, other]:.3f}."
        )
    return found


def _sentence(row: dict[Any, Any], level: str) -> str:
    value, error, low, high = (
        _to_two_digits_of(row["std_error"], row[name])
        for name in ("estimate", "std_error", "ci_low", "ci_high")
    )
    if pd.isna(row["std_error"]):
        return f"{row['parameter']} is {value}, with no standard error."
    interval = (
        f" Its {level} interval runs from {low} to {high}."
        * pd.notna([row["ci_low"], row["ci_high"]]).all().item()
    )
    return f"{row['parameter']} is about {value}, give or take {error}.{interval}"


def _to_two_digits_of(error: float, value: float) -> str:
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.7g}"
    decimals = 1 - math.floor(math.log10(error))
    return (
        f"{round(value, decimals):,.{max(decimals, 0)}f}"
        if decimals <= _MOST_DECIMALS
        else f"{round(value, decimals):.15g}"
    )


def _correlations(run: Run, fitted: pd.DataFrame) -> pd.DataFrame:
    names = fitted.loc[fitted["std_error"] > 0, "parameter"].tolist()
    if "covariance" not in run.tables or len(names) < 2:
        return pd.DataFrame()
    matrix = (
        run.tables["covariance"]
        .pivot(index="parameter", columns="other", values="covariance")
        .loc[names, names]
    )
    spreads = np.sqrt(np.diag(matrix))
    return matrix / np.outer(spreads, spreads)


def correlation_cells(run: Run) -> list[list[str]]:
    """With the header; none without two estimates that have errors."""
    if (matrix := _correlations(run, _only_fit(run))).empty:
        return []
    lines = ([name, *("" if pd.isna(x) else f"{x:.2f}" for x in line)] for name, line in matrix.iterrows())
    return [["", *matrix.columns], *lines]


def summary_verdict(run: Run) -> str | None:
    """Whether the data behave like the copies that were simulated from the fit."""
    if "summaries" not in run.tables:
        return None
    odd = [x for x in run.tables["summaries"].to_dict("records") if x["p_value"] <= SIGNIFICANCE]
    if not odd:
        return "The data's summaries are like those of simulated copies."
    parts = (
        f"the {x['summary']} of {x['output']} is {x['observed']:.3g}, where 95% of the copies have "
        f"{x['low']:.3g} to {x['high']:.3g}"
        for x in odd
    )
    return f"The data do not behave like the fitted model: {'; '.join(parts)}."
