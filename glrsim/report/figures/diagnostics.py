"""How well a fitted model describes its data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from glrsim.fitting.checks import autocorrelation, lags_for, levels_and_spreads
from glrsim.report.charts import Chart, colour, literal, panels, series, shared_legend
from glrsim.store.result import Result

_MOST_FITS = 6
_MOST_POINTS = 400
_GREY = "#d9d9d9"


def draw(run: Result) -> Iterator[Chart]:
    table = run.tables.get("diagnostics")
    if table is None or table["row"].nunique() < 5:
        return
    densities = run.tables.get("fitted_density")
    components = list(table["component"].unique()) if "component" in table else [None]
    across = 2 if densities is None else 3
    figure, grid = panels(across * len(components), width=3.9, height=3.2, across=across)
    labels: list[str] = []
    for line, component in enumerate(components):
        *histogram, quantiles, correlations = grid[line * across : (line + 1) * across]
        fits = list(series(run, _of(table, component)))
        labels = [label for label, _ in fits]
        _draw_bands(quantiles, correlations, len(fits[0][1]))
        for index, (label, rows) in enumerate(fits[:_MOST_FITS]):
            _draw_transforms(quantiles, correlations, rows["pit"].to_numpy(float), label, index)
        if densities is not None:
            curves = dict(series(run, _of(densities, component)))
            _draw_density(
                histogram[0], fits[0][1]["observed"], [curves[label] for label in labels[:_MOST_FITS]]
            )
            histogram[0].set_xlabel("output" if component is None else literal(f"output {component}"))
    shared_legend(figure)
    caption = (
        "Left: the fitted density over the data. "
        * (densities is not None)
        + "The one-step probability integral transforms are shown as normal scores against their expected "
        "values, and by their autocorrelation in level (dots) and in spread (crosses). Under the "
        "right model, "
        "each point lies in the grey band with probability 0.95."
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


def _draw_bands(quantiles: Axes, correlations: Axes, count: int) -> None:
    ranks = _ranks(count)
    expected = special.ndtri((ranks - 0.5) / count)
    low, high = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (0.025, 0.975))
    quantiles.fill_between(expected, low, high, color=_GREY, linewidth=0)
    quantiles.plot(expected, expected, color="black", linewidth=0.8)
    quantiles.set(xlabel="expected normal score", ylabel="observed normal score")
    correlations.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color=_GREY, linewidth=0)
    correlations.axhline(0, color="black", linewidth=0.8)
    correlations.set(xlabel="lag", ylabel="autocorrelation")
    correlations.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_transforms(quantiles: Axes, correlations: Axes, pit: np.ndarray, label: str, index: int) -> None:
    ranks = _ranks(len(pit))
    style: dict[str, Any] = {"color": colour(index), "linestyle": "", "markersize": 4}
    scores = special.ndtri(np.sort(pit)[ranks - 1].clip(1e-9, 1 - 1e-9))
    quantiles.plot(special.ndtri((ranks - 0.5) / len(pit)), scores, marker=".", label=label, **style)
    lags = lags_for(len(pit))
    for values, marker in zip(levels_and_spreads(pit), "ox", strict=True):
        correlations.plot(
            np.arange(1, lags + 1) + 0.08 * index, autocorrelation(values, lags), marker=marker, **style
        )


def _draw_density(axes: Axes, observed: pd.Series, curves: list[pd.DataFrame]) -> None:
    heights, edges = np.histogram(observed, int(np.clip(1.5 * np.sqrt(len(observed)), 8, 48)))
    axes.stairs(heights / (len(observed) * np.diff(edges)), edges, fill=True, color=_GREY, label="data")
    for index, curve in enumerate(curves):
        axes.plot(curve["at"], curve["density"], color=colour(index))
    axes.set_ylabel("density")
