"""The shrinking grids of `cls_grid`, and the simulated paths of a chain."""

from collections.abc import Iterator

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from glrsim.report.charts import Chart, colour, literal, panels, series, shared_legend
from glrsim.store.result import Run

_MOST_PANELS = 6
_MOST_PATHS = 3
_MOST_ROWS = 300


def draw(run: Run) -> Iterator[Chart]:
    if "grids" in run.tables:
        yield from _grids(run)
        yield from _work(run)
    data = run.tables.get("data")
    if data is not None and {"subject", "time"} <= set(data) and "step" not in data:
        yield _paths(run, data)


def _grids(run: Run) -> Iterator[Chart]:
    fits = {
        label: rows[rows["replication"] == rows["replication"].min()]
        for label, rows in list(series(run, run.tables["grids"]))[:_MOST_PANELS]
    }
    names = list(run.tables["grids"]["parameter"].unique())
    if len(names) > 1:
        figure, grid = panels(len(fits), height=4.0)
        for (label, rows), axes in zip(fits.items(), grid, strict=True):
            _rectangles(axes, *(rows[rows["parameter"] == name] for name in names[:2]))
            axes.set(title=label, xlabel=literal(names[0]), ylabel=literal(names[1]))
        shared_legend(figure)
        yield Chart("grids", "The extent of each grid of the first replication, from light to dark.", figure)

    figure, grid = panels(len(names))
    for name, axes in zip(names, grid, strict=True):
        for index, (label, rows) in enumerate(fits.items()):
            own = rows[rows["parameter"] == name]
            axes.vlines(
                own["iteration"], own["low"], own["high"], color=colour(index), linewidth=6, alpha=0.3
            )
            axes.plot(own["iteration"], own["best"], "o-", color=colour(index), markersize=3.5, label=label)
        axes.set(xlabel="grid", ylabel=literal(name))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    shared_legend(figure)
    yield Chart("grid_ranges", "The range and the best point of each grid of the first replication.", figure)


def _work(run: Run) -> Iterator[Chart]:
    """For a sweep over the length of the data, with exact least squares beside the grids."""
    fits = run.replications[run.replications["quantity"] == "fitted"]
    if run.info["sweep_columns"] != ["data.simulate"] or "cls" not in set(fits["estimator"]):
        return
    keys = ["data.simulate", "replication", "parameter"]
    exact = fits[fits["estimator"] == "cls"].set_index(keys)["estimate"].rename("exact")
    fits = fits[fits["samples"].notna()].join(exact, on=keys)
    figure, (distance, work) = panels(2)
    for label, rows in fits.groupby("estimator", sort=False):
        by_length = rows.assign(square=(rows["estimate"] - rows["exact"]) ** 2).groupby("data.simulate")
        distance.loglog(by_length["square"].mean() ** 0.5, "o-", label=literal(label))
        work.loglog(by_length["samples"].mean(), "o-")
    lengths = sorted(fits["data.simulate"].unique())
    for axes, name in ((distance, "RMS distance from cls"), (work, "simulated paths")):
        axes.set(xlabel="observations", ylabel=name)
        axes.set_xticks(lengths, [f"{length:,.0f}" for length in lengths])
        axes.set_xticks([], minor=True)
    shared_legend(figure)
    yield Chart("grid_work", "Distance from the exact minimiser, and the work of one fit.", figure)


def _rectangles(axes: Axes, across: pd.DataFrame, up: pd.DataFrame) -> None:
    for index, (x, y) in enumerate(zip(across.itertuples(), up.itertuples(), strict=True)):
        shade = colormaps["Blues"](0.35 + 0.65 * index / len(across))
        size = (x.high - x.low, y.high - y.low)
        axes.add_patch(Rectangle((x.low, y.low), *size, facecolor=(shade, 0.12), edgecolor=shade))
    axes.plot(across["best"], up["best"], "o-", color=colour(1), markersize=3, lw=0.8, label="best points")
    axes.plot(
        across["best"].iloc[-1], up["best"].iloc[-1], "k+", markersize=10, label="best of the last grid"
    )
    axes.grid(False)


def _paths(run: Run, data: pd.DataFrame) -> Chart:
    others = {"replication", "subject", "time", *run.info["sweep_columns"]}
    names = [name for name in data if name not in others][:_MOST_PANELS]
    cells = dict(series(run, data.assign(estimator="path")))
    shown = [
        (f"{label} {subject}", rows[rows["subject"] == subject].head(_MOST_ROWS))
        for label, rows in cells.items()
        for subject in rows["subject"].unique()[: _MOST_PATHS if len(cells) == 1 else 1]
    ]
    figure, grid = panels(len(names), width=8, height=2.6, across=1)
    for name, axes in zip(names, grid, strict=True):
        for index, (label, rows) in enumerate(shown):
            states = rows[name] if pd.api.types.is_numeric_dtype(rows[name]) else rows[name].map(literal)
            axes.step(rows["time"], states, where="post", color=colour(index), lw=1, alpha=0.8, label=label)
        if pd.api.types.is_integer_dtype(data[name]):
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="time", ylabel=literal(name))
    shared_legend(figure)
    return Chart("paths", f"The first paths, for up to {_MOST_ROWS} rows each.", figure)
