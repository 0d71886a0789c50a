"""The filtered state of a hidden Markov model, and the filter's effective sample size."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from glrsim.report.charts import Chart, colour, literal, panels, series, shared_legend
from glrsim.store.result import Result

_MOST_DRAWN = 5_000  # rows; beyond them a vector figure grows heavy and shows no more


def draw(run: Result) -> Iterator[Chart]:
    if "filtered" not in run.tables:
        return
    # Estimators differ too little in the filtered state to tell apart, so the first stands for all.
    label, filtered = next(series(run, run.tables["filtered"]))
    observed = dict(series(run, run.tables["diagnostics"]))[label]
    states = dict(list(filtered.sort_values("row").groupby("state", sort=False)))
    figure, (top, *middle, bottom) = panels(len(states) + 2, width=9, height=2.0, across=1)
    top.plot(observed["row"], observed["observed"], ".", color="black", markersize=3)
    top.set(ylabel="observed", title=label)
    for axes, (name, rows) in zip(middle, states.items(), strict=True):
        band = axes.fill_between(
            rows["row"], rows["low"], rows["high"], color=colour(0), alpha=0.25, linewidth=0
        )
        band.set_label("band")
        axes.plot(rows["row"], rows["mean"], color=colour(0), linewidth=1, label="filtered mean")
        axes.set_ylabel(literal(name))
    _effective_size(bottom, next(iter(states.values())))
    for axes in (top, *middle, bottom):
        axes.set_xlim(filtered["row"].min() - 1, filtered["row"].max() + 1)
        axes.tick_params(labelbottom=axes is bottom)
        for artist in (*axes.lines, *axes.collections):
            artist.set_rasterized(len(observed) > _MOST_DRAWN)
    figure.align_ylabels()
    shared_legend(figure)
    yield Chart(
        "filtered",
        "The hidden state given the rows so far, at the estimate, with a band at the fit's level. "
        "The effective sample size dips where a row surprises the model.",
        figure,
    )


def _effective_size(axes: Axes, rows: pd.DataFrame) -> None:
    particles = int(rows["particles"].iloc[0])
    axes.plot(rows["row"], rows["ess"], color=colour(1), linewidth=0.8)
    axes.set(
        yscale="log", ylim=(0.8, 1.5 * particles), xlabel="row", ylabel=f"effective size\nof {particles:,}"
    )
