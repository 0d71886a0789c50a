"""Simulated series."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from glrsim.arrays import Floats
from glrsim.report.charts import Chart, colour, panels, series, shared_legend
from glrsim.store.result import Run

_MOST_STEPS = 2_000
_BINS = 40
_MOST_GRID_STEPS = 1_000  # beyond which bins hide a grid


def draw(run: Run) -> Iterator[Chart]:
    data = run.tables.get("data")
    if run.info["config"]["task"] != "simulate" or data is None:
        return
    outputs = list(run.summary["parameter"].dropna().unique()) or ["output"]
    if {*outputs, "step"} <= set(data.columns):
        yield _series(run, data.assign(estimator="simulation"), outputs)
        if run.summary["at"].notna().any():
            yield _means(run, outputs)


def _series(run: Run, data: pd.DataFrame, outputs: list[str]) -> Chart:
    figure, grid = panels(2 * len(outputs), across=2)
    for name, path, histogram in zip(outputs, grid[::2], grid[1::2], strict=True):
        for index, (label, rows) in enumerate(series(run, data)):
            first = rows[rows["replication"] == rows["replication"].min()].head(_MOST_STEPS)
            path.plot(first["step"], first[name], color=colour(index), linewidth=0.8, label=label)
            values = rows[name].to_numpy(float)
            if len(values := values[np.isfinite(values)]):
                edges = _edges(values).tolist()
                histogram.hist(values, edges, density=True, histtype="step", color=colour(index))
        path.set(xlabel="step", ylabel=name)
        histogram.set(xlabel=name, ylabel="density")
    shared_legend(figure)
    return Chart("series", "The start of the first series, and the middle 99.6% of all outputs.", figure)


def _edges(values: Floats) -> Floats:
    low, high = np.quantile(values, 0.002, method="lower"), np.quantile(values, 0.998, method="higher")
    distinct = np.unique(values[(values >= low) & (values <= high)])
    if len(distinct) > 1:
        step = np.diff(distinct).min()
        steps = (distinct - low) / step
        if steps[-1] < _MOST_GRID_STEPS and np.allclose(steps, np.round(steps), rtol=0, atol=1e-6):
            width = np.ceil((steps[-1] + 1) / _BINS)  # each bin holds as many points of the grid
            return low + step * (width * np.arange(np.round(steps[-1]) // width + 2) - 0.5)
    if high - low <= 1e-12 * abs(high):  # a constant, as far as bins can tell
        reach = max(0.5, 1e-6 * abs(high))
        low, high = low - reach, high + reach
    return np.linspace(low, high, _BINS + 1)


def _means(run: Run, outputs: list[str]) -> Chart:
    figure, grid = panels(len(outputs))
    by_step = run.summary.dropna(subset="at")
    for name, axes in zip(outputs, grid, strict=True):
        own = by_step[by_step["parameter"] == name] if outputs[1:] else by_step
        for index, (label, rows) in enumerate(series(run, own)):
            axes.plot(rows["at"], rows["estimate"], color=colour(index), label=label)
            axes.fill_between(
                rows["at"], rows["ci_low"], rows["ci_high"], color=colour(index), alpha=0.2, lw=0
            )
        axes.set(xlabel="step", ylabel=f"mean {name}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    shared_legend(figure)
    return Chart("means", "Mean output at each step over the replications, with a 95% band.", figure)
