"""The tables of a fit, whatever kind of model was fitted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glrsim.arrays import Floats
from glrsim.data.dataset import SUBJECTS, Dataset
from glrsim.data.stored import COVARIATE, LEVEL, is_column
from glrsim.inference.checks import FEWEST_ROWS, check_distribution, check_independence
from glrsim.inference.result import Fit
from glrsim.likelihood.rows.diagnosis import MOST_CHECKED
from glrsim.likelihood.rows.model import typical_values
from glrsim.prediction.base import FIGURES
from glrsim.tasks.base import Columns, Summary, Tables, columns

_SUMMARISED_PREDICTIONS = 200
_VERDICTS = {
    ("distribution", False): "The data are consistent with the model's distribution ({p}).",
    ("distribution", True): (
        "The data reject the model's distribution ({p}). Try other input laws; the diagnostics figure shows "
        "where it misses."
    ),
    ("independence", False): "The model leaves no clear dependence between successive rows ({p}).",
    ("independence", True): (
        "Successive rows depend on each other in a way that the model misses ({p}). If the rows are in time "
        "order, the standard errors may be too small: try 'previous' or a 'state'. If they are a "
        "cross-section, look at what the file is sorted by, which may be a covariate that the model lacks."
    ),
}
_UNORDERED = {
    "sorted": "The rows look sorted by value, so they have no time order in which to test for dependence.",
    "weighted": "Weighted rows have no time order in which to test for dependence.",
}


def estimate_rows(
    fit: Fit,
    names: Sequence[str],
    level: float,
    truth: Mapping[str, float],
    shared: Mapping[str, Any],
    quantity: str = "fitted",
) -> list[dict[str, Any]]:
    """`truth` holds the values that simulated data were drawn with."""
    reach = special.ndtri(0.5 + level / 2) * fit.std_error
    ends = (
        np.transpose([fit.estimate - reach, fit.estimate + reach]) if fit.interval is None else fit.interval
    )
    return [
        {
            "quantity": quantity,
            "parameter": name,
            "estimate": float(fit.estimate[index]),
            "std_error": float(fit.std_error[index]),
            "ci_low": float(ends[index, 0]),
            "ci_high": float(ends[index, 1]),
            "mc_error": float(fit.mc_error[index]),
            **shared,
            "truth": truth.get(name, math.nan),
            "offset": math.nan if fit.offset is None else float(fit.offset[index]),
        }
        for index, name in enumerate(names)
    ]


def loglik_row(fit: Fit, data_checksum: str | None, shared: Mapping[str, Any]) -> dict[str, Any]:
    """Only fits that share the checksum can be compared."""
    row = {"quantity": "loglik", "estimate": float(fit.loglik), **shared}
    errors = dict.fromkeys(("std_error", "mc_error"), float(fit.loglik_error))
    return {**row, **errors, "data_checksum": data_checksum and f"sha256:{data_checksum[:16]}"}


def trajectories(fit: Fit, names: Sequence[str]) -> Columns:
    return columns(
        {"start": start, "iteration": iteration, "parameter": name, "value": value}
        for start, path in enumerate(fit.paths, 1)
        for iteration, theta in enumerate(path.tolist())
        for name, value in zip(names, theta, strict=True)
    )


def covariances(covariance: Floats, names: Sequence[str]) -> Columns:
    pairs = {"parameter": [x for x in names for _ in names], "other": list(names) * len(names)}
    return {**pairs, "covariance": covariance.ravel()}


def beside_bands(fitted: Columns, data: Dataset, is_series: bool) -> Columns:
    """What a figure draws with the bands of these rows."""
    rows, components = fitted["row"] - 1, fitted["component"] - 1
    values = np.where(data.observed.is_missing, np.nan, typical_values(data))
    found = {
        "observed": values[components, rows],
        "censored": np.any(data.censored, 0)[components, rows].astype(int),
    }
    found["in_order"] = np.full(len(rows), int(is_series))
    if data.subjects is not None and (labels := data.labels.get(SUBJECTS)):
        found["subject"] = [labels[each] for each in data.subjects[rows]]
    found |= {COVARIATE + name: x[rows] for name, x in data.covariates.items() if is_column(name)}
    return found | {LEVEL + name: x[rows] for name, x in data.levels.items()}


def summarise_fits(tables: Tables, *, one_data_set: bool, level: float = 0.95) -> Summary:
    """One row per estimator and quantity. Tables other than `replications` pass through."""
    kept = {name: table.drop(columns="part") for name, table in tables.items()}
    if "data_checksum" not in kept["replications"]:  # no estimator has a log-likelihood
        kept["replications"]["data_checksum"] = None
    groups = kept["replications"].groupby(["estimator", "quantity", "parameter"], sort=False, dropna=False)
    rows = [_summary_row(group, one_data_set, level) for _, group in groups]
    checks = (
        _checks(kept["diagnostics"], int(kept["replications"]["observations"].max()))
        if "diagnostics" in kept
        else pd.DataFrame()
    )
    # Of many simulated data sets only the first is checked, and it alone would raise false alarms.
    is_only = one_data_set or kept["replications"]["replication"].nunique() == 1
    rejected = checks[checks["rejects"]].to_dict("records") if is_only and len(checks) else []
    several = kept["replications"]["estimator"].nunique() > 1
    warnings = [f"{row['estimator']}: " * several + row["verdict"] for row in rejected]
    if "predictions" in kept:
        first = kept["predictions"].groupby("estimator", sort=False).head(_SUMMARISED_PREDICTIONS)
        shown = first.filter(["estimator", "subject", "parameter", "at", *FIGURES]).assign(
            quantity="prediction"
        )
        rows += shown.to_dict("records")
    for name in {"rows", "labels", "model_values", "priors"} & kept.keys():  # which all the estimators share
        table = kept[name]
        kept[name] = table[
            table["estimator"].isin(table["estimator"][:1]) & (table["replication"] == 1)
        ].drop(columns=["estimator", "replication"])
    return Summary({"summary": pd.DataFrame(rows), **kept, "checks": checks}, warnings)


def _checks(diagnostics: pd.DataFrame, observations: int) -> pd.DataFrame:
    keys, rows = ["estimator", *["component"] * ("component" in diagnostics)], []
    for values, group in diagnostics.groupby(keys, sort=False):
        pit = group["pit"].dropna().to_numpy(float)
        if len(pit) < FEWEST_ROWS:
            continue
        unordered = group["order"].iloc[0] if "order" in group else None
        prefix = "".join(f"Output {component}: " for component in values[1:])
        count = observations if observations > MOST_CHECKED else len(group)
        unused = f" This uses {len(pit):,} of {count:,} rows." * (len(pit) < count)
        for check in (check_distribution(pit), check_independence(pit)):
            verdict = _VERDICTS[check.name, check.rejects].format(p=f"p = {check.p_value:.2g}") + unused
            row = {
                **dict(zip(keys, values, strict=True)),
                "check": check.name,
                "statistic": check.statistic,
                "df": check.df,
                "p_value": check.p_value,
                "rejects": check.rejects,
                "verdict": prefix + verdict,
            }
            if check.name == "distribution" and not check.rejects and _is_mostly_open(group):
                row["verdict"] += " Most rows are censored, which weakens this test: see the survival curve."
            if check.name == "independence" and unordered in _UNORDERED:
                verdict = prefix + _UNORDERED[unordered]
                row |= {"statistic": math.nan, "p_value": math.nan, "rejects": False, "verdict": verdict}
            rows.append(row)
    return pd.DataFrame(rows)


def _is_mostly_open(rows: pd.DataFrame) -> bool:
    return "low" in rows and (rows["low"].isna() != rows["high"].isna()).mean() > 0.5


def _summary_row(fits: pd.DataFrame, one_data_set: bool, level: float) -> dict[str, Any]:
    first, count = fits.iloc[0].drop(["replication", "offset", "data_checksum"]).to_dict(), len(fits)
    if count == 1:
        return {**first, "replications": 1}
    estimates = fits["estimate"].astype(float)
    mean, spread = estimates.mean(skipna=False), estimates.std(skipna=False)
    error_of_mean = spread / math.sqrt(count)
    row = {
        **first,
        "estimate": mean,
        "seconds": fits["seconds"].sum(),
        "converged": bool(fits["converged"].all()),
        "samples": fits["samples"].astype(float).max(),
        "replications": count,
        "converged_share": fits["converged"].mean(),
        "sd": spread,
        "rms_offset": math.sqrt(np.square(fits["offset"].astype(float)).mean()),
    }
    if one_data_set and first["quantity"] != "loglik":
        # Averaging removes the noise between replications, but not an offset that they share.
        row["mc_error"] = math.hypot(error_of_mean, np.nan_to_num(fits["offset"].astype(float).mean()))
        row["std_error"] = fits["std_error"].astype(float).mean()
        row["ci_low"], row["ci_high"] = (fits[end].astype(float).mean() for end in ("ci_low", "ci_high"))
    else:
        row["std_error"] = row["mc_error"] = error_of_mean
        reach = special.stdtrit(count - 1, 0.5 + level / 2) * error_of_mean
        row["ci_low"], row["ci_high"] = mean - reach, mean + reach
    if not one_data_set and pd.notna(first["truth"]):
        # A replication without an interval counts as a miss.
        row["coverage"] = ((fits["ci_low"] <= fits["truth"]) & (fits["truth"] <= fits["ci_high"])).mean()
    return row
