"""A log's waits and queues beside those of the fitted network, and a simulated log's queues over time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glrsim.report.charts import Chart, colour, literal, panels, series, shared_legend
from glrsim.store.result import Run

_MOST_STATIONS, _TIMES = 6, 400
_AXES = {"wait": "wait", "queue": "queue that an arrival finds"}


def draw(run: Run) -> Iterator[Chart]:
    if "waits" in run.tables:
        yield _waits(next(series(run, run.tables["waits"]))[1].dropna(subset="observed"))
    if {"station", "arrived", "outcome"} <= set(log := run.tables.get("data", pd.DataFrame())):
        keys = run.info["sweep_columns"]
        yield _queues(log.merge(log[keys][:1]) if keys else log)


def _waits(table: pd.DataFrame) -> Chart:
    parts = list(table.groupby(["label", "output"], sort=False))[: 2 * _MOST_STATIONS]
    figure, grid = panels(len(parts), height=2.8, across=2)
    for ((station, what), rows), axes in zip(parts, grid, strict=True):
        shares = 100 * rows["share"]
        axes.fill_between(
            shares,
            rows["low"],
            rows["high"],
            color=colour(0),
            alpha=0.25,
            lw=0,
            label="95% of simulated logs",
        )
        axes.plot(shares, rows["observed"], "o", color="black", markersize=3, label="the log")
        axes.set(title=literal(station), xlabel="percentile", ylabel=_AXES[str(what)])
    shared_legend(figure)
    return Chart(
        "waits",
        "The log's waits and queues, beside those of logs that were simulated from the fitted network.",
        figure,
    )


def _queues(log: pd.DataFrame) -> Chart:
    times, count = np.linspace(0, log["left"].max(), _TIMES), log["replication"].nunique()
    figure, (axes,) = panels(1, width=8)
    for k, (station, rows) in enumerate(list(log.groupby("station", sort=False))[:_MOST_STATIONS]):
        came, ended = (
            np.searchsorted(np.sort(x), times)
            for x in (rows["arrived"], rows["started"].fillna(rows["left"]))
        )
        axes.plot(times, (came - ended) / count, color=colour(k), linewidth=1, label=literal(station))
    axes.set(xlabel="time", ylabel="customers waiting" + ", on average" * (count > 1))
    shared_legend(figure)
    return Chart("queues", "The queue at each of the first stations, over time.", figure)
