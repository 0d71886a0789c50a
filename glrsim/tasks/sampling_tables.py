"""The tables of the tasks that average over samples: each part's moments, and the summary that pools them."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glrsim.arrays import Bools, Floats
from glrsim.errors import NotApplicableError, listing
from glrsim.gradients.estimator import Quantity
from glrsim.numerics.differences import least_error
from glrsim.numerics.moments import Average, Moments
from glrsim.tasks.base import Columns, Summary, Tables, columns

_MOMENT_COLUMNS = ("count", "mean", "m2", "m3", "m4")
_STORED = [f"{level}_{name}" for level in ("samples", "replicates") for name in _MOMENT_COLUMNS]


def moment_columns(result: Average, quantities: Sequence[Quantity], seconds: float) -> Columns:
    table = columns({"row": index, **each.row(), "seconds": seconds} for index, each in enumerate(quantities))
    table["is_exact"] = [int(each.is_exact) for each in quantities]
    table["is_finer"] = [int(each.is_finer) for each in quantities]
    for level in ("samples", "replicates"):
        for name in _MOMENT_COLUMNS:
            values = np.broadcast_to(getattr(getattr(result, level), name), len(quantities))
            table[f"{level}_{name}"] = [x if math.isfinite(x) else None for x in values.tolist()]
    return table


def summarise_parts(tables: Tables, level: float = 0.95) -> Summary:
    """The summary pools all parts and replications; "replications" has each replication's own rows."""
    summary, replications, warnings = [], [], []
    for label, stacked in tables["moments"].groupby("estimator", sort=False):
        rows, is_dominated = _pool(stacked, level)
        for row in rows[np.isinf(rows["std_error"]) & np.isfinite(rows["variance"])].to_dict("records"):
            raise NotApplicableError(
                f"{label}: no unbiased estimator applies to {name_of(row)}, and its finite differences "
                f"do not settle as the step shrinks to {row['step']:.2g}. The slope may be infinite. "
                "Move the value a little, or use fd with a smaller 'step' and more samples."
            )
        summary.append(rows.drop(columns="replication"))
        warnings += [f"{label}: {text}" for text in _doubts(rows, is_dominated)]
        if stacked["replication"].nunique() > 1:
            replications.append(_pool(stacked, level, by=("replication", "row"))[0])
        else:
            replications.append(rows)
    joined = {"summary": summary, "replications": replications}
    return Summary({name: pd.concat(frames, ignore_index=True) for name, frames in joined.items()}, warnings)


def _pool(stacked: pd.DataFrame, level: float, by: Sequence[str] = ("row",)) -> tuple[pd.DataFrame, Bools]:
    """One row for each value of `by`, and whether a few samples carry its variance.

    A layer holds the k-th part of every such row, or an empty sample.
    """
    groups = stacked.groupby(list(by), sort=False)
    place, layer = groups.ngroup().to_numpy(), groups.cumcount().to_numpy()
    layers = np.zeros((layer.max() + 1, len(_STORED), groups.ngroups))
    layers[layer, :, place] = stacked[_STORED].to_numpy(float)
    pooled = reduce(Average.__add__, (Average(Moments(*each[:5]), Moments(*each[5:])) for each in layers))
    seconds, first = np.bincount(place, stacked["seconds"].to_numpy(float)), stacked[layer == 0]
    # Samples that never saw an event, or always did, say nothing about the size of the error.
    always = (pooled.samples.mean == 1) & first["quantity"].isin(("mean", "cdf")).to_numpy()
    is_constant = (pooled.samples.m2 == 0) & (first["is_exact"].to_numpy() == 0)
    saw_nothing = is_constant & ((pooled.samples.mean == 0) | always)
    error = np.where(saw_nothing, np.nan, pooled.std_error)
    # A sample of a steady state is an average over a window of steps, and there may be few of them.
    windows = first.reindex(columns=["window"])["window"].to_numpy(float)
    below, above = pooled.reach(level, is_skewed=np.isfinite(windows))
    count = (pooled.samples.count * np.nan_to_num(windows, nan=1.0)).astype(np.int64)
    kept, biases = _among_steps(first, pooled)
    whole = np.hypot(error, biases)
    rows = first.drop(columns=["row", "part", "is_exact", "is_finer", *_STORED], errors="ignore").assign(
        estimate=pooled.estimate,
        std_error=whole,
        ci_low=pooled.estimate - below * whole,
        ci_high=pooled.estimate + above * whole,
        seconds=seconds,
        samples=count,
        variance=error**2 * count,
        variance_time=error**2 * seconds,
    )
    return rows[kept], pooled.samples.dominated[kept]


def _among_steps(rows: pd.DataFrame, pooled: Average) -> tuple[Bools, Floats]:
    """Which rows to keep, where a finite difference has several steps, and each row's bias."""
    kept, biases = (
        (rows.reindex(columns=["is_finer"])["is_finer"] != 1).to_numpy(copy=True),
        np.zeros(len(rows)),
    )
    estimates, errors, is_dominated = pooled.estimate, pooled.std_error, pooled.samples.dominated
    for first, end in pairwise([*np.flatnonzero(kept), len(kept)]):
        if end == first + 1:
            continue
        best, bias = least_error(estimates[first:end], errors[first:end], is_dominated[first:end])
        kept[first], kept[first + best], biases[first + best] = False, True, bias
    return kept, biases


def _doubts(rows: pd.DataFrame, is_dominated: Bools) -> list[str]:
    doubts = {
        "a few samples carry most of the variance of {}, so its standard error may be far too small. "
        "The event may be rare or the variance infinite. Take more samples, or another estimator.": (
            is_dominated
        ),
    } | {
        f"every sample of {{}} was {value}, so it has no standard error. If it is not exactly {value}, it "
        "rests on an event too rare for this sample.": (
            rows["std_error"].isna() & (rows["estimate"] == value)
        ).to_numpy()
        for value in (0, 1)
    }
    return [
        text.format(listing(map(name_of, rows[holds].to_dict("records")), most=3))
        for text, holds in doubts.items()
        if holds.any()
    ]


def name_of(row: Mapping[str, Any]) -> str:
    known = {key: row[key] for key in ("parameter", "at", "measure") if pd.notna(row.get(key))}
    return Quantity(row["quantity"], **known).name
