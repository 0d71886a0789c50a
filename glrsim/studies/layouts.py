"""Figures in the papers' own layouts, each drawn for a chosen set of estimators."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glrsim.report.charts import colour, panels, shared_legend
from glrsim.report.figures.fit import draw_boxes
from glrsim.store.result import Run
from glrsim.studies.claims import where
from glrsim.studies.likelihood import fits_of

_REFERENCES = ("exact MLE", "input MLE", "GSMLE(infinity)")  # black, as in the paper
_BAND = 1.96


def _shades(labels: Iterable[str]) -> dict[str, str]:
    """A label keeps its colour whichever others are drawn."""
    others = [label for label in dict.fromkeys(labels) if label not in _REFERENCES]
    return dict.fromkeys(_REFERENCES, "#000000") | {
        label: colour(index) for index, label in enumerate(others)
    }


def _chosen(table: pd.DataFrame, pattern: str) -> pd.DataFrame:
    return table[[bool(re.match(pattern, label)) for label in table["estimator"]]]


def trajectories(runs: Mapping[str, Run], pattern: str) -> Figure:
    """A panel for each run: the mean iterate, dotted at one standard error. A maximum is a dashed level."""
    figure, grid = panels(len(runs))
    shades = _shades(label for run in runs.values() for label in run.summary["estimator"])
    for axes, (title, run) in zip(grid, runs.items(), strict=True):
        for label, fits in _chosen(fits_of(run), pattern).groupby("estimator", sort=False):
            if label == "auto" or label.endswith("MLE"):
                dashes = (5 * (label == "auto"), (5, 5))  # equal levels take turns, and both show
                axes.axhline(fits["estimate"].mean(), color=shades[label], linestyle=dashes, label=label)
                continue
            paths = where(run.trajectories, estimator=label)
            values = paths.pivot(index="iteration", columns="replication", values="value").ffill()
            mean, error = values.mean(axis=1), values.sem(axis=1)
            axes.plot(mean, color=shades[label], linewidth=1.2, label=label)
            for side in (-1, 1) if values.shape[1] > 1 else ():
                axes.plot(mean + side * error, ":", color=shades[label], linewidth=1)
        axes.set(title=title, xlabel="iteration", ylabel="θ")
    shared_legend(figure)
    return figure


def boxplots(fits: Mapping[str, pd.DataFrame], pattern: str) -> Figure:
    """A panel for each table of fits, on one scale."""
    figure, grid = panels(len(fits), width=4.0)
    shades = _shades(label for table in fits.values() for label in table["estimator"])
    for axes, (title, table) in zip(grid, fits.items(), strict=True):
        groups = dict(list(_chosen(table, pattern).groupby("estimator", sort=False)))
        draw_boxes(axes, groups, [shades[label] for label in groups], fenced=False)
        axes.set(title=title, ylabel="estimate of θ")
    limits = np.array([axes.get_ylim() for axes in grid])
    for axes in grid:
        axes.set_ylim(limits.min(), limits.max())
    shared_legend(figure)
    return figure


def by_length(run: Run) -> dict[str, pd.DataFrame]:
    return {f"{count:,} observations": rows for count, rows in fits_of(run).groupby("data.simulate")}


def density_and_variances(run: Run, pattern: str, exact: Callable[[np.ndarray], np.ndarray]) -> Figure:
    figure, (left, right) = panels(2)
    rows = where(run.summary, quantity="density")
    best = where(rows, estimator="GLR-Opt")
    left.plot(best["at"], best["estimate"], color=_shades(rows["estimator"])["GLR-Opt"], label="GLR-Opt")
    left.plot(best["at"], exact(best["at"].to_numpy()), ":", color="black", label="exact")
    left.set(title="(a) density", xlabel="z")
    _variances(right, rows, pattern, "(b) per sample")
    shared_legend(figure)
    return figure


def variances(run: Run, patterns: Mapping[str, str], samples: int = 1) -> Figure:
    """Of the density's estimate from so many samples; a panel for each pattern, by its title."""
    figure, grid = panels(len(patterns))
    rows = where(run.summary, quantity="density")
    for axes, (title, pattern) in zip(grid, patterns.items(), strict=True):
        _variances(axes, rows.assign(variance=rows["variance"] / samples), pattern, title, "log")
    shared_legend(figure)
    return figure


def _variances(axes: Axes, rows: pd.DataFrame, pattern: str, title: str, scale: str = "linear") -> None:
    shades = _shades(rows["estimator"])
    for label, own in _chosen(rows, pattern).groupby("estimator", sort=False):
        shown = own["variance"].where(own["variance"] > 0)
        style = "--" if label == "GLR-2" else "-"  # at θ = 1 it lies on GLR-1
        axes.plot(own["at"], shown, style, color=shades[label], linewidth=1.1, label=label)
    axes.set(title=title, xlabel="z", ylabel="variance", yscale=scale)


def deviations(verdicts: pd.DataFrame) -> Figure | None:
    """Each estimate's distance from its exact value. None if no claim has both."""
    rows = verdicts[(verdicts["std_error"] > 0) & verdicts["exact"].notna()]
    if len(rows) < 2:
        return None
    figure, (axes,) = panels(1, width=9, height=0.6 + 0.21 * len(rows))
    axes.axvspan(-_BAND, _BAND, color="#ececec", linewidth=0, label="95% of unbiased estimates")
    axes.axvline(0, color="black", linestyle=":", linewidth=0.9, label="exact value")
    axes.plot((rows["ours"] - rows["exact"]) / rows["std_error"], range(len(rows)), "o", markersize=4)
    axes.set_yticks(range(len(rows)), [text.partition(" [")[0] for text in rows["claim"]], fontsize=8)
    axes.set(xlabel="estimate − exact value, in standard errors", ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlim(*np.array([-1, 1]) * np.abs([*axes.get_xlim(), 2 * _BAND]).max())
    shared_legend(figure)
    return figure
