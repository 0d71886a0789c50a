"""The data with the fitted mean and band, over time or over a covariate, and the predictions."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from glrsim.data.stored import COVARIATE, LEVEL
from glrsim.report.charts import Chart, colour, literal, output_label, panels, series, shared_legend
from glrsim.store.result import Run

_MOST_PANELS, _MOST_AHEAD, _MOST_STATES = 6, 500, 8
_SHORTEST_PAST, _PAST_PER_STEP = 60, 6  # rows that are drawn before a forecast


def draw(run: Run) -> Iterator[Chart]:
    fitted, ahead = (_first(run, name) for name in ("fitted", "predictions"))
    if "kind" in run.info["config"].get("model", {}):  # a chain
        yield from [_states(ahead)] if "parameter" in ahead else []
    elif len(fitted) and fitted["mean"].notna().any():
        yield _with_data(run, fitted, ahead[:_MOST_AHEAD])


def _first(run: Run, name: str) -> pd.DataFrame:
    """Of the first estimator and sweep cell."""
    return (
        next(series(run, run.tables[name]))[1].dropna(axis="columns", how="all")
        if name in run.tables
        else pd.DataFrame()
    )


def _with_data(run: Run, fitted: pd.DataFrame, ahead: pd.DataFrame) -> Chart:
    outputs = list(fitted.groupby("component"))[:_MOST_PANELS]
    columns = [name for name in fitted if name.startswith((COVARIATE, LEVEL))]
    is_series, level = bool(fitted["in_order"].all()), run.info["config"].get("level", 0.95)
    along = (
        columns[0]
        if len(columns) == 1 and columns[0].startswith(COVARIATE) and "[" not in columns[0]
        else "mean"
    )
    figure, grid = panels(len(outputs), width=8, height=3.2, across=1)
    by_output = (
        [rows for _, rows in ahead.groupby("parameter", sort=False)] if "parameter" in ahead else [ahead]
    )
    for k, ((component, rows), axes) in enumerate(zip(outputs, grid, strict=True)):
        own = by_output[k] if k < len(by_output) else ahead[:0]
        (_over_time if is_series else partial(_over_covariate, along))(
            axes, rows, own, f"prediction, {100 * level:g}% interval"
        )
        axes.set_ylabel(output_label(run, component if fitted["component"].max() > 1 else None))
    shared_legend(figure)
    caption = (
        "The last rows, each with its fitted mean and 95% band given the rows before it."
        if is_series
        else "Some of the rows, with the fitted mean and the band that should hold 95% of them."
    )
    return Chart(
        "fitted",
        caption + " A prediction's interval also allows for the fit's error." * bool(len(ahead)),
        figure,
    )


def _rows(axes: Axes, at: pd.Series, rows: pd.DataFrame, parts: Iterable[Any]) -> None:
    for part in parts:
        axes.fill_between(
            at[part],
            rows["low"][part],
            rows["high"][part],
            color=colour(0),
            alpha=0.2,
            lw=0,
            label="95% band",
        )
        axes.plot(at[part], rows["mean"][part], color=colour(0), linewidth=1.2, label="fitted mean")
    for flag, marker, label in ((0, ".", "data"), (1, "+", "censored")):
        if (own := rows["censored"] == flag).any():
            axes.plot(at[own], rows["observed"][own], marker, color="black", markersize=4, label=label)


def _over_time(axes: Axes, rows: pd.DataFrame, ahead: pd.DataFrame, label: str) -> None:
    subjects = rows["subject"] if "subject" in rows else pd.Series("", rows.index)
    if len(ahead):  # which goes on from one subject
        own = ahead["subject"].astype(str) if "subject" in ahead else pd.Series("", ahead.index)
        last = next((x for x in subjects.astype(str)[::-1] if x in set(own)), None)
        ahead = ahead[own == last]
        if len(ahead):
            rows = rows[subjects.astype(str) == last][-max(_SHORTEST_PAST, _PAST_PER_STEP * len(ahead)) :]
            axes.set_title(literal(f"subject {last}") if last else "")
    is_mixed = subjects[rows.index].nunique() > 1
    at = pd.Series(np.arange(1, len(rows) + 1), rows.index) if is_mixed else rows["row"]
    _rows(axes, at, rows, rows.groupby(subjects[rows.index]).groups.values())
    _predictions(axes, at.iloc[-1] + np.arange(1, len(ahead) + 1), ahead, label)
    axes.set_xlabel("rows, one subject after another" if is_mixed else "row")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _over_covariate(along: str, axes: Axes, rows: pd.DataFrame, ahead: pd.DataFrame, label: str) -> None:
    rows = rows.sort_values(along)
    _rows(axes, rows[along], rows, [rows.index])
    if (column := along if along != "mean" else "estimate") in ahead:
        _predictions(axes, ahead[column].to_numpy(), ahead, label)
    axes.set_xlabel("fitted mean" if along == "mean" else literal(along.removeprefix(COVARIATE)))


def _predictions(axes: Axes, at: np.ndarray, ahead: pd.DataFrame, label: str) -> None:
    if len(ahead) and "ci_low" in ahead:
        axes.vlines(
            at, ahead["ci_low"], ahead["ci_high"], color=colour(1), alpha=0.6, linewidth=1.2, label=label
        )
        axes.plot(at, ahead.get("estimate", np.full(len(at), np.nan)), "o", color=colour(1), markersize=3)


def _states(ahead: pd.DataFrame) -> Chart:
    subject = ahead["subject"].iloc[0] if "subject" in ahead else None
    rows = ahead if subject is None else ahead[ahead["subject"] == subject]
    likeliest = rows.groupby("parameter", sort=False)["estimate"].max().nlargest(_MOST_STATES).index
    figure, (axes,) = panels(1, width=8)
    for k, (state, own) in enumerate(
        rows[rows["parameter"].isin(likeliest)].groupby("parameter", sort=False)
    ):
        axes.fill_between(own["at"], own["ci_low"], own["ci_high"], color=colour(k), alpha=0.2, linewidth=0)
        axes.plot(
            own["at"], own["estimate"], "o-", color=colour(k), markersize=3, label=literal(f"state {state}")
        )
    axes.set(
        xlabel="new row",
        ylabel="probability of the state",
        title="" if subject is None else literal(f"subject {subject}"),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    shared_legend(figure)
    return Chart(
        "forecast",
        "The likeliest states after the data, each with the interval that the fit's error gives its "
        "probability.",
        figure,
    )
