"""The filtered state of a hidden Markov model, and the filter's effective sample size."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glrsim.report.charts import Chart, colour, literal, output_label, panels, series, shared_legend
from glrsim.store.result import Run

_MOST_DRAWN = 2_000  # rows; beyond them a vector figure grows heavy and shows no more
_MOST_PANELS = 8  # of outputs, and of states; the table has them all


def draw(run: Run) -> Iterator[Chart]:
    if "filtered" not in run.tables:
        return
    # Estimators differ too little in the filtered state to tell apart, so the first stands for all.
    label, filtered = next(series(run, run.tables["filtered"]))
    observed = dict(series(run, run.tables["diagnostics"]))[label]
    states = dict(list(filtered.sort_values("row").groupby("state", sort=False)))
    outputs = dict(list(observed.groupby("component"))) if "component" in observed else {"": observed}
    states, outputs = (dict(islice(each.items(), _MOST_PANELS)) for each in (states, outputs))
    has_particles = bool(filtered["particles"].notna().any())
    figure, every = panels(len(outputs) + len(states) + has_particles, width=9, height=2.0, across=1)
    every[0].set_title(label)
    for axes, (component, rows) in zip(every, outputs.items(), strict=False):
        axes.plot(rows["row"], rows["observed"], ".", color="black", markersize=3)
        axes.set_ylabel(output_label(run, component))
    for axes, (name, whole) in zip(every[len(outputs) :], states.items(), strict=False):
        rows = _thinned(whole)
        band = axes.fill_between(
            rows["row"], rows["low"], rows["high"], color=colour(0), alpha=0.25, linewidth=0
        )
        band.set_label("band")
        axes.plot(rows["row"], rows["mean"], color=colour(0), linewidth=1, label="filtered mean")
        axes.set_ylabel(literal(name))
    every[-1].set_xlabel("row")
    if has_particles:
        _effective_size(every[-1], _thinned(next(iter(states.values()))))
    for axes in every:
        axes.set_xlim(filtered["row"].min() - 1, filtered["row"].max() + 1)
        axes.tick_params(labelbottom=axes is every[-1])
        for artist in (*axes.lines, *axes.collections):
            artist.set_rasterized(len(observed) > _MOST_DRAWN)
    figure.align_ylabels()
    shared_legend(figure)
    yield Chart(
        "filtered",
        "The hidden state given the rows so far, at the estimate, with a band at the fit's level."
        + " The effective sample size dips where a row surprises the model." * has_particles,
        figure,
    )


def _thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """Neighbours that no figure could tell apart become one row, with the band that spans them all."""
    ways = {"row": "mean", "mean": "mean", "low": "min", "high": "max", "ess": "min", "particles": "first"}
    return rows.groupby(np.arange(len(rows)) * _MOST_DRAWN // len(rows)).agg(ways)


def _effective_size(axes: Axes, rows: pd.DataFrame) -> None:
    particles = int(rows["particles"].iloc[0])
    axes.plot(rows["row"], rows["ess"], color=colour(1), linewidth=0.8)
    axes.set(yscale="log", ylim=(0.8, 1.5 * particles), ylabel=f"effective size\nof {particles:,}")
