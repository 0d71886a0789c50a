"""The tables of a fit, whatever kind of model was fitted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glrsim.fitting.result import Fit
from glrsim.tasks.base import Outcome, Summary, Tables, columns


def fit_outcome(
    fit: Fit,
    names: Sequence[str],
    *,
    observations: int,
    seconds: float,
    level: float = 0.95,
    truth: Mapping[str, float] | None = None,
) -> Outcome:
    """`truth` holds the values that simulated data were drawn with."""
    reach = special.ndtri(0.5 + level / 2) * fit.std_error
    shared = {
        "seconds": seconds,
        "converged": fit.converged,
        "samples": fit.samples,
        "observations": observations,
    }
    rows: list[dict[str, Any]] = [
        {
            "quantity": "fitted",
            "parameter": name,
            "estimate": float(fit.estimate[index]),
            "std_error": float(fit.std_error[index]),
            "ci_low": float(fit.estimate[index] - reach[index]),
            "ci_high": float(fit.estimate[index] + reach[index]),
            "mc_error": float(fit.mc_error[index]),
            **shared,
            "truth": (truth or {}).get(name, math.nan),
            "offset": math.nan if fit.offset is None else float(fit.offset[index]),
        }
        for index, name in enumerate(names)
    ]
    error = float(fit.loglik_error)
    rows.append(
        {"quantity": "loglik", "estimate": float(fit.loglik), "std_error": error, "mc_error": error, **shared}
    )
    iterates = columns(
        {"start": start, "iteration": iteration, "parameter": name, "value": value}
        for start, path in enumerate(fit.paths, 1)
        for iteration, theta in enumerate(path.tolist())
        for name, value in zip(names, theta, strict=True)
    )
    return Outcome({"replications": columns(rows), "trajectories": iterates}, fit.warnings)


def summarise_fits(tables: Tables, *, one_data_set: bool, level: float = 0.95) -> Summary:
    """One row per estimator and quantity. Tables other than `replications` pass through."""
    kept = {name: table.drop(columns="part") for name, table in tables.items()}
    groups = kept["replications"].groupby(["estimator", "quantity", "parameter"], sort=False, dropna=False)
    rows = [_summary_row(group, one_data_set, level) for _, group in groups]
    return Summary({"summary": pd.DataFrame(rows), **kept})


def _summary_row(fits: pd.DataFrame, one_data_set: bool, level: float) -> dict[str, Any]:
    first, count = fits.iloc[0].drop(["replication", "offset"]).to_dict(), len(fits)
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
    }
    if one_data_set and first["quantity"] == "fitted":
        # Averaging removes the noise between replications, but not an offset that they share.
        row["mc_error"] = math.hypot(error_of_mean, np.nan_to_num(fits["offset"].astype(float).mean()))
        row["std_error"] = fits["std_error"].astype(float).mean()
        multiple = special.ndtri(0.5 + level / 2)
    else:
        row["std_error"] = row["mc_error"] = error_of_mean
        multiple = special.stdtrit(count - 1, 0.5 + level / 2)
    row["ci_low"], row["ci_high"] = mean - multiple * row["std_error"], mean + multiple * row["std_error"]
    if not one_data_set and pd.notna(first["truth"]):
        # A replication without an interval counts as a miss.
        row["coverage"] = ((fits["ci_low"] <= fits["truth"]) & (fits["truth"] <= fits["ci_high"])).mean()
    return row
