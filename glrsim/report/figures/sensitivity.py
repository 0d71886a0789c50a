"""Estimators of a derivative, side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from glrsim.report.charts import Chart, colour, literal, panels, series, shared_legend
from glrsim.report.tables import sweep_value
from glrsim.store.result import Run

_COSTS = {"variance": "variance per sample", "seconds": "seconds", "variance_time": "variance × time"}
_MOST_PARAMETERS = 8
_MOST_BARS = 40
_PANEL = ["quantity", "of", "parameter"]


def draw(run: Run) -> Iterator[Chart]:
    summary = run.summary
    if run.info["config"]["task"] != "sensitivity" or not set(_COSTS) <= set(summary):
        return
    summary = summary.assign(of=" of " + summary["measure"].astype(str) if "measure" in summary else "")
    derivatives = summary[summary["quantity"].isin(("derivative", "second_derivative"))]
    single, curves = derivatives[derivatives["at"].isna()], derivatives.dropna(subset="at")
    level = f"{100 * run.info['config'].get('level', 0.95):g}%"
    if len(single):
        swept = [key for key in run.info["sweep_columns"] if single[key].nunique() > 1]
        axis = next((key for key in swept if _is_scale(single[key])), None)
        if axis:
            yield _along_sweep(single, axis, [key for key in swept if key != axis], level)
        if single.groupby(_PANEL).size().max() <= (12 if axis else _MOST_BARS):
            yield _comparison(run, single, level)
    if len(curves):
        yield _curves(run, summary.dropna(subset="at"), level)


def _is_scale(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and values.nunique() > 2


def _first_groups(table: pd.DataFrame, keys: list[str]) -> tuple[list[pd.DataFrame], str]:
    """The groups that fit in a figure, and a sentence for the caption if some do not."""
    groups = [rows for _, rows in table.groupby(keys, sort=False)]
    cut = f" The first {_MOST_PARAMETERS} of {len(groups)}." * (len(groups) > _MOST_PARAMETERS)
    return groups[:_MOST_PARAMETERS], cut


def _title(rows: pd.DataFrame) -> str:
    quantity, of, parameter = rows[_PANEL].iloc[0]
    return f"{quantity.replace('_', ' ')}{literal(of)} in {literal(parameter)}"


def _comparison(run: Run, table: pd.DataFrame, level: str) -> Chart:
    groups, cut = _first_groups(table, _PANEL)
    labels = [label for label, _ in series(run, table)]
    colours = {name: colour(index) for index, name in enumerate(table["estimator"].unique())}
    width = 2.5 + 0.018 * max(map(len, labels))
    shown = {column: title for column, title in _COSTS.items() if (table[column] > 0).any()}
    across = 1 + len(shown)
    figure, axes = panels(across * len(groups), width=width, height=0.9 + 0.3 * len(labels), across=across)
    for index, own in enumerate(groups):
        estimate, *costs = row = axes[across * index : across * (index + 1)]
        rows = pd.concat(each.assign(place=labels.index(label)) for label, each in series(run, own))
        tints = rows["estimator"].map(colours)
        estimate.hlines(rows["place"], rows["ci_low"], rows["ci_high"], colors=tints)
        estimate.scatter(rows["estimate"], rows["place"], c=tints, s=22, zorder=3)
        for exact in rows.loc[rows["estimator"] == "exact", "estimate"]:
            estimate.axvline(exact, color=colours["exact"], linestyle=":", linewidth=1)
        estimate.set_xlabel(_title(own))
        estimate.xaxis.set_major_locator(MaxNLocator(3))
        for panel, (column, title) in zip(costs, shown.items(), strict=True):
            _lollipops(panel, rows[column], rows["place"], tints)
            panel.set_xlabel(title)
        for panel in row:
            panel.set_yticks(range(len(labels)), labels if panel is estimate else [""] * len(labels))
            panel.set_ylim(len(labels) - 0.4, -0.7)
    caption = (
        f"Each estimate with its {level} interval, and what it cost. Variance × time is the squared standard "
        f"error that one second buys: lower is better. A bias, as of finite differences, is not in it.{cut}"
    )
    return Chart("comparison", caption, figure)


def _lollipops(axes: Axes, values: pd.Series, places: pd.Series, tints: pd.Series) -> None:
    """On a log scale. A value of 0, or one that is only rounding beside the others, sits at the left end."""
    shown = values[values > 1e-20 * values.max()]
    low, high = (shown.min(), shown.max()) if len(shown) else (1.0, 1.0)
    margin = max((high / low) ** 0.15, 3.5)
    ends = values.clip(lower=low / margin)
    axes.set(xscale="log", xlim=(low / margin, high * margin**2))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.hlines(places, low / margin, ends, colors=tints, linewidth=1, alpha=0.5)
    axes.scatter(ends, places, c=tints, s=22, zorder=3, clip_on=False)
    for value, end, place in zip(values, ends, places, strict=True):
        if np.isfinite(value):
            axes.annotate(
                f"{value:.3g}", (end, place), (6, 0), textcoords="offset points", va="center", size=8
            )


def _along_sweep(table: pd.DataFrame, key: str, others: list[str], level: str) -> Chart:
    groups, cut = _first_groups(table, _PANEL)
    across = 1 + bool((table["std_error"] > 0).any())
    figure, axes = panels(across * len(groups), across=2)
    is_wide = table[key].min() > 0 and table[key].max() >= 30 * table[key].min()
    for place, own in enumerate(groups):
        estimate, *errors = row = axes[across * place : across * (place + 1)]
        lines = own.groupby(["estimator", *others], sort=False, dropna=False)
        for index, ((estimator, *values), rows) in enumerate(lines):
            settings = (f"{k.rsplit('.')[-1]}={sweep_value(v)}" for k, v in zip(others, values, strict=True))
            rows = rows.sort_values(key)
            _band(estimate, rows[key], rows, index, literal(", ".join([estimator, *settings])))
            for error in errors:
                error.plot(rows[key], rows["std_error"], color=colour(index), marker="o", markersize=3)
        estimate.set_ylabel(_title(own))
        for error in errors:
            error.set(ylabel="standard error", yscale="log" if (own["std_error"] > 0).any() else "linear")
        for panel in row:
            panel.set(xlabel=literal(key.rsplit(".")[-1]), xscale="log" if is_wide else "linear")
    shared_legend(figure)
    errors_shown = ", and its standard error" * (across > 1)
    return Chart("sweep", f"The derivative with its {level} band{errors_shown}.{cut}", figure)


def _curves(run: Run, table: pd.DataFrame, level: str) -> Chart:
    groups, cut = _first_groups(table, ["of", "parameter"])
    quantities = list(table["quantity"].unique())
    has_variance = bool((table.loc[table["quantity"] == "derivative", "variance"] > 0).any())
    across = len(quantities) + has_variance
    figure, axes = panels(across * len(groups), width=3.8, across=across)
    for place, own in enumerate(groups):
        row = axes[across * place : across * (place + 1)]
        of, name = map(literal, own[["of", "parameter"]].iloc[0])
        for index, (label, rows) in enumerate(series(run, own.sort_values("at", kind="stable"))):
            for panel, quantity in zip(row, quantities, strict=False):
                curve = rows[rows["quantity"] == quantity]
                _band(panel, curve["at"], curve, index, label)
            if has_variance:
                slopes = rows[rows["quantity"] == "derivative"]
                row[-1].plot(slopes["at"], slopes["variance"], color=colour(index), marker="o", markersize=3)
        titles = [*(each.replace("_", " ") + of for each in quantities), "variance of the derivative"]
        for panel, title in zip(row, titles, strict=False):
            panel.set(xlabel=name, ylabel=title)
        if (own.loc[own["quantity"] == "derivative", "variance"] > 0).any():
            row[-1].set_yscale("log")
    shared_legend(figure)
    variance = ", and the derivative's variance per sample" * has_variance
    return Chart("curves", f"The mean and its derivative with {level} bands{variance}.{cut}", figure)


def _band(axes: Axes, x: pd.Series, rows: pd.DataFrame, index: int, label: str) -> None:
    is_exact = (rows["estimator"] == "exact").all()
    style: dict[str, Any] = {"linestyle": ":", "zorder": 3} if is_exact else {}
    axes.plot(
        x,
        rows["estimate"],
        color=colour(index),
        marker="o",
        markersize=3,
        linewidth=1.2,
        label=label,
        **style,
    )
    axes.fill_between(x, rows["ci_low"], rows["ci_high"], color=colour(index), alpha=0.2, lw=0)
