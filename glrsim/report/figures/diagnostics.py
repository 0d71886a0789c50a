"""How well a fitted model describes its data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from glrsim.inference.checks import autocorrelation, lags_for, levels_and_spreads
from glrsim.report.charts import Chart, colour, output_label, panels, series, shared_legend
from glrsim.store.result import Run

_MOST_FITS = 6
_MOST_POINTS = 400
_GREY, _BAR = "#d9d9d9", "#c4c4c4"


def draw(run: Run) -> Iterator[Chart]:
    table = run.tables.get("diagnostics")
    if table is None or table["row"].nunique() < 5:
        return
    components = list(table["component"].unique()) if "component" in table else [None]
    has_views = any(name in run.tables for name in _VIEWS)
    has_order = "order" not in table or bool(table["order"].isna().any())
    across = 1 + has_views + has_order
    figure, grid = panels(across * len(components), width=3.9, height=3.2, across=across)
    labels: list[str] = []
    shown: dict[str, None] = {}
    for line, component in enumerate(components):
        own = grid[line * across : (line + 1) * across]
        quantiles, correlations = own[has_views], own[-1] if has_order else None
        fits = list(series(run, _of(table, component)))
        labels = [label for label, _ in fits]
        transforms = [rows["pit"].dropna().to_numpy(float) for _, rows in fits[:_MOST_FITS]]
        _draw_bands(quantiles, correlations, max(len(transforms[0]), 1))
        for index, pit in enumerate(transforms):
            if len(pit) > 1:
                _draw_transforms(quantiles, correlations, pit, labels[index], index)
        for name, (draw_view, words) in _VIEWS.items():
            curves = dict(series(run, _of(run.tables[name], component))) if name in run.tables else {}
            if labels[0] in curves:
                by_fit = {k: curves[label] for k, label in enumerate(labels[:_MOST_FITS]) if label in curves}
                draw_view(own[0], fits[0][1], by_fit)
                own[0].set_xlabel(output_label(run, component))
                shown[words] = None
                break
    shared_legend(figure)
    caption = (
        f"Left: {'; '.join(shown)}. " * bool(shown)
        + "The one-step probability integral transforms are shown as normal scores against their expected "
        + "values"
        + ", and by their autocorrelation in level (dots) and in spread (crosses)" * has_order
        + ". Under the right model, each point lies in the grey band with probability 0.95."
        + " This is the first replication." * (run.replications["replication"].nunique() > 1)
        + f" These are the first {_MOST_FITS} fits." * (len(labels) > _MOST_FITS)
    )
    yield Chart("diagnostics", caption, figure)


def _of(table: pd.DataFrame, component: object) -> pd.DataFrame:
    return table if component is None else table[table["component"] == component]


def _ranks(count: int) -> np.ndarray:
    """All of them, or for a long series enough to draw, with both tails in full."""
    scores = special.ndtri(0.5 / count) * np.linspace(1, -1, _MOST_POINTS)
    thinned = np.unique((special.ndtr(scores) * count).astype(int).clip(0, count - 1))
    return 1 + (np.arange(count) if count <= _MOST_POINTS else thinned)


def _draw_bands(quantiles: Axes, correlations: Axes | None, count: int) -> None:
    ranks = _ranks(count)
    expected = special.ndtri((ranks - 0.5) / count)
    low, high = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (0.025, 0.975))
    quantiles.fill_between(expected, low, high, color=_GREY, linewidth=0)
    quantiles.plot(expected, expected, color="black", linewidth=0.8)
    quantiles.set(xlabel="expected normal score", ylabel="observed normal score")
    if correlations is None:
        return
    correlations.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color=_GREY, linewidth=0)
    correlations.axhline(0, color="black", linewidth=0.8)
    correlations.set(xlabel="lag", ylabel="autocorrelation")
    correlations.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_transforms(
    quantiles: Axes, correlations: Axes | None, pit: np.ndarray, label: str, index: int
) -> None:
    ranks = _ranks(len(pit))
    style: dict[str, Any] = {"color": colour(index), "linestyle": "", "markersize": 4}
    scores = special.ndtri(np.sort(pit)[ranks - 1].clip(1e-9, 1 - 1e-9))
    quantiles.plot(special.ndtri((ranks - 0.5) / len(pit)), scores, marker=".", label=label, **style)
    if correlations is None:
        return
    lags = lags_for(len(pit))
    for marker, what in (("o", "level"), ("x", "spread")):
        correlations.plot([], [], marker, color="#555555", markersize=4, label=f"autocorrelation in {what}")
    for values, marker in zip(levels_and_spreads(pit), "ox", strict=True):
        correlations.plot(
            np.arange(1, lags + 1) + 0.08 * index, autocorrelation(values, lags), marker=marker, **style
        )


def _draw_density(axes: Axes, rows: pd.DataFrame, curves: dict[int, pd.DataFrame]) -> None:
    observed = rows["observed"]
    heights, edges = np.histogram(observed, int(np.clip(1.5 * np.sqrt(len(observed)), 8, 48)))
    axes.stairs(heights / (len(observed) * np.diff(edges)), edges, fill=True, color=_GREY, label="data")
    for index, curve in curves.items():
        axes.plot(curve["at"], curve["density"], color=colour(index))
    axes.set_ylabel("density")


def _draw_frequencies(axes: Axes, rows: pd.DataFrame, curves: dict[int, pd.DataFrame]) -> None:
    at, width = curves[0]["at"], np.diff(curves[0]["at"]).min()
    axes.bar(at, curves[0]["observed"], 0.85 * width, color=_BAR, label="data")
    for index, curve in curves.items():
        axes.plot(curve["at"], curve["fitted"], "o-", color=colour(index), markersize=3, linewidth=0.8)
    axes.set_ylabel("share of rows")
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=width >= 1))


def _draw_survival(axes: Axes, rows: pd.DataFrame, curves: dict[int, pd.DataFrame]) -> None:
    axes.plot(curves[0]["at"], curves[0]["observed"], color="#555555", linewidth=1.2, label="data")
    for index, curve in curves.items():
        axes.plot(curve["at"], curve["fitted"], color=colour(index))
    axes.set(ylabel="chance of exceeding", ylim=(-0.02, 1.02))


# By table; the first that a fit has is drawn.
_VIEWS = {
    "survival": (
        _draw_survival,
        "the fitted survival curve beside the data's, by Kaplan and Meier or, for intervals, by Turnbull",
    ),
    "frequencies": (_draw_frequencies, "the fitted probabilities over the data's frequencies"),
    "fitted_density": (_draw_density, "the fitted density over the data"),
}
