"""Curves of a distribution with their confidence bands, and the estimators' variances along them."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from glrsim.report.charts import Chart, colour, literal, panels, series, shared_legend
from glrsim.store.result import Result

_ORDER = ("cdf", "density", "cdf_derivative", "density_derivative", "quantile", "quantile_derivative")
_FEWEST_FOR_A_BAND = 10
_DECADES = 10  # shown below the lowest of the estimators' peak variances


def draw(run: Result) -> Iterator[Chart]:
    if run.info["config"]["task"] != "distribution":
        return
    summary = run.summary.assign(parameter=run.summary["parameter"].fillna(""))
    colours = {label: colour(index) for index, (label, _) in enumerate(series(run, summary))}
    curves = sorted(
        summary.groupby(["quantity", "parameter"], sort=False), key=lambda item: _ORDER.index(item[0][0])
    )
    estimates, estimate_axes = panels(len(curves))
    variances, variance_axes = panels(len(curves))
    for ((quantity, parameter), table), left, right in zip(curves, estimate_axes, variance_axes, strict=True):
        for label, unordered in series(run, table):
            rows = unordered.sort_values("at")
            _estimates(left, rows, label, colours[label], rows["std_error"].mean())
            _variances(right, rows, label, colours[label])
        _scale_variances(right, table)
        title = quantity.replace("_", " ") + (f" in {literal(parameter)}" if parameter else "")
        position = "level" if quantity.startswith("quantile") else "z"
        left.set(title=title, xlabel=position, ylabel="estimate")
        right.set(title=title, xlabel=position, ylabel="variance per sample")
    shared_legend(estimates)
    shared_legend(variances)
    level = run.info["config"].get("level", 0.95)
    yield Chart(
        "distribution", f"Estimates, with {100 * level:g}% intervals that hold point by point.", estimates
    )
    yield Chart(
        "variances", "The squared standard error times the number of samples. Lower is better.", variances
    )


def _estimates(axes: Axes, rows: pd.DataFrame, label: str, shade: str, noise: float) -> None:
    """The more precise an estimator, the nearer the front it is drawn."""
    style: dict[str, Any] = {"color": shade, "zorder": 2 + 1 / (1 + noise)}
    if len(rows) >= _FEWEST_FOR_A_BAND:
        axes.plot(rows["at"], rows["estimate"], linewidth=1.1, label=label, **style)
        axes.fill_between(rows["at"], rows["ci_low"], rows["ci_high"], alpha=0.2, lw=0, color=shade)
    else:
        reach = (rows["ci_high"] - rows["ci_low"]) / 2
        axes.errorbar(
            rows["at"], rows["estimate"], reach, fmt="o", markersize=3.5, capsize=3, label=label, **style
        )


def _variances(axes: Axes, rows: pd.DataFrame, label: str, shade: str) -> None:
    marker = "o" if len(rows) < _FEWEST_FOR_A_BAND else None
    positive = rows["variance"].where(rows["variance"] > 0)
    axes.plot(rows["at"], positive, color=shade, linewidth=1.1, marker=marker, markersize=3.5, label=label)


def _scale_variances(axes: Axes, table: pd.DataFrame) -> None:
    positive = table[table["variance"] > 0].groupby("estimator")["variance"]
    if len(positive):
        axes.set_yscale("log")
        axes.set_ylim(
            max(positive.min().min(), positive.max().min() / 10**_DECADES) / 2, positive.max().max() * 2
        )
