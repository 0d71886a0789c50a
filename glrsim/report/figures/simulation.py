"""Simulated series."""

from collections.abc import Iterator

from matplotlib.ticker import MaxNLocator

from glrsim.report.charts import Chart, colour, panels, series, shared_legend
from glrsim.store.result import Result

_MOST_STEPS = 2_000


def draw(run: Result) -> Iterator[Chart]:
    data = run.tables.get("data")
    if run.info["config"]["task"] != "simulate" or data is None or "output" not in data:
        return
    figure, (path, histogram) = panels(2)
    for index, (label, rows) in enumerate(series(run, data.assign(estimator="simulation"))):
        first = rows[rows["replication"] == rows["replication"].min()].head(_MOST_STEPS)
        path.plot(first["step"], first["output"], color=colour(index), linewidth=0.8, label=label)
        middle = tuple(rows["output"].quantile([0.002, 0.998]))
        histogram.hist(
            rows["output"], bins=40, range=middle, density=True, histtype="step", color=colour(index)
        )
    path.set(xlabel="step", ylabel="output")
    histogram.set(xlabel="output", ylabel="density")
    shared_legend(figure)
    yield Chart("series", "The start of the first series, and the middle 99.6% of all outputs.", figure)

    by_step = run.summary.dropna(subset="at")
    if len(by_step):
        figure, (axes,) = panels(1)
        for index, (label, rows) in enumerate(series(run, by_step)):
            axes.plot(rows["at"], rows["estimate"], color=colour(index), label=label)
            axes.fill_between(
                rows["at"], rows["ci_low"], rows["ci_high"], color=colour(index), alpha=0.2, lw=0
            )
        axes.set(xlabel="step", ylabel="mean output")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        shared_legend(figure)
        yield Chart("means", "Mean output at each step over the replications, with a 95% band.", figure)
