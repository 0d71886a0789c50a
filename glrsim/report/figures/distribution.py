"""Curves of a distribution with their confidence bands, and the estimators' variances along them."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glrsim.report.charts import Chart, colour, literal, panels, series, shared_legend
from glrsim.store.result import Run

_ORDER = tuple(
    each + kind
    for group in (("cdf", "density", "mass"), ("quantile", "shortfall"))
    for kind in ("", "_derivative")
    for each in group
)
_FEWEST_FOR_A_BAND = 10
_MOST_PANELS = 24
_DECADES = 10  # shown below the lowest of the estimators' peak variances

Curves = list[tuple[Any, pd.DataFrame]]  # by measure, quantity and parameter


def draw(run: Run) -> Iterator[Chart]:
    if run.info["config"]["task"] != "distribution":
        return
    summary = run.summary.dropna(subset="estimate")
    names = {key: summary[key].fillna("") if key in summary else "" for key in ("measure", "parameter")}
    summary = summary.assign(**names, variance=summary.get("variance", 0.0))
    groups = summary.groupby(["measure", "quantity", "parameter"], sort=False)
    curves = sorted(groups, key=lambda item: (bool(item[0][2]), _ORDER.index(item[0][1])))
    left_out = f" The first {_MOST_PANELS} of {len(curves)} are shown." * (len(curves) > _MOST_PANELS)
    curves = sorted(curves[:_MOST_PANELS], key=lambda item: _ORDER.index(item[0][1]))
    labelled = list(series(run, summary))
    colours = {label: colour(index) for index, (label, _) in enumerate(labelled)}
    exact = [label for label, rows in labelled if (rows["std_error"] == 0).all()]
    level = run.info["config"].get("level", 0.95)
    caption = f"Estimates, with {100 * level:g}% intervals that hold point by point."
    if curves:
        caption = "Exact values." if len(exact) == len(labelled) else caption
        # An exact estimator stands out as the truth, where it alone is one.
        reference = exact[0] if len(exact) == 1 < len(labelled) else None
        yield Chart("distribution", caption + left_out, _estimate_panels(run, curves, colours, reference))
    if noisy := [(key, table) for key, table in curves if (table["variance"] > 0).any()]:
        caption = "The squared standard error times the number of samples. Lower is better."
        yield Chart("variances", caption, _variance_panels(run, noisy, colours))


def _estimate_panels(run: Run, curves: Curves, colours: dict[str, str], reference: str | None) -> Figure:
    figure, grid = panels(len(curves))
    quantities = {(measure, quantity) for (measure, quantity, _), _ in curves}
    for (key, table), axes in zip(curves, grid, strict=True):
        measure, quantity, _ = key
        is_discrete = (measure, "mass") in quantities and (measure, "density") not in quantities
        for label, unordered in series(run, table):
            rows = unordered.sort_values("at")
            # The more precise an estimator, the nearer the front it is drawn.
            style = {"color": colours[label], "zorder": 2 + 1 / (1 + rows["std_error"].fillna(0).mean())}
            style |= {"color": "black", "linestyle": ":"} if label == reference else {}
            if len(rows) < _FEWEST_FOR_A_BAND or quantity.startswith("mass"):
                _points(axes, rows, label, style)
            else:
                _line(axes, rows, label, style, is_discrete and quantity.startswith("cdf"))
        _name(axes, key, "estimate")
    shared_legend(figure)
    return figure


def _variance_panels(run: Run, curves: Curves, colours: dict[str, str]) -> Figure:
    figure, grid = panels(len(curves))
    for (key, table), axes in zip(curves, grid, strict=True):
        for label, rows in series(run, table):
            if (rows["variance"] > 0).any():
                _variances(axes, rows.sort_values("at"), label, colours[label])
        _scale_variances(axes, table)
        _name(axes, key, "variance per sample")
    shared_legend(figure)
    return figure


def _name(axes: Axes, key: tuple[str, str, str], height: str) -> None:
    measure, quantity, parameter = key
    title = quantity.replace("_", " ") + f" of {literal(measure)}" * bool(measure)
    position = "level" if quantity.startswith(("quantile", "shortfall")) else "z"
    axes.set(title=title + f" in {literal(parameter)}" * bool(parameter), xlabel=position, ylabel=height)


def _points(axes: Axes, rows: pd.DataFrame, label: str, style: dict[str, Any]) -> None:
    reach = [(rows["estimate"] - rows["ci_low"]).abs(), (rows["ci_high"] - rows["estimate"]).abs()]
    is_exact, size = (rows["std_error"] == 0).all(), 2.5 if "linestyle" in style else 3.5
    own: dict[str, Any] = style | {
        "linestyle": "none",
        "marker": "o",
        "markersize": size,
        "capsize": 0 if is_exact else 3,
    }
    axes.errorbar(rows["at"], rows["estimate"], reach, label=label, **own)


def _line(axes: Axes, rows: pd.DataFrame, label: str, style: dict[str, Any], in_steps: bool) -> None:
    """A density is 0 outside its support, and no line joins that to the values inside."""
    is_outside = (rows["estimate"] == 0) & rows["quantity"].str.startswith("density")
    for index, (_, own) in enumerate(rows.groupby((is_outside != is_outside.shift()).cumsum())):
        kind, named = "steps-post" if in_steps else "default", None if index else label
        axes.plot(own["at"], own["estimate"], linewidth=1.1, drawstyle=kind, label=named, **style)
        band = {"alpha": 0.2, "lw": 0, "color": style["color"], "step": "post" if in_steps else None}
        axes.fill_between(own["at"], own["ci_low"], own["ci_high"], **band)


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
