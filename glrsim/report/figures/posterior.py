"""Each parameter's prior beside its posterior, and the draws of pairs of parameters."""

from collections.abc import Iterator
from itertools import combinations

import pandas as pd
from matplotlib.figure import Figure

from glrsim.report.charts import Chart, colour, literal, panels, shared_legend
from glrsim.store.fits import of_fit
from glrsim.store.result import Run
from glrsim.tasks.posterior_tables import draw_column

_MOST_PAIRED, _MOST_POINTS = 5, 2_000


def draw(run: Run) -> Iterator[Chart]:
    if "densities" not in run.tables:
        return
    curves = list(run.tables["densities"].groupby("parameter", sort=False))
    figure, grid = panels(len(curves), width=3.4, height=2.4)
    for (name, rows), axes in zip(curves, grid, strict=True):
        axes.fill_between(
            rows["at"], rows["posterior"], step="mid", color=colour(0), alpha=0.6, lw=0, label="posterior"
        )
        if rows["prior"].notna().any():
            axes.plot(rows["at"], rows["prior"], color=colour(1), label="prior")
        axes.set(
            xlabel=literal(name),
            ylabel="density",
            ylim=(0, 1.15 * max(rows["posterior"].max(), rows["prior"].fillna(0).median())),
        )
        axes.locator_params(nbins=4)
    shared_legend(figure)
    yield Chart(
        "posterior", "Each parameter's posterior, beside its prior unless that is flat without end.", figure
    )
    if len(names := [str(name) for name, _ in curves][:_MOST_PAIRED]) > 1:
        yield _pairs(
            of_fit(
                run.tables["draws"],
                run.tables["densities"]
                .iloc[0]
                .filter(["estimator", "replication", *run.info["sweep_columns"]])
                .to_dict(),
            ),
            names,
        )


def _pairs(draws: pd.DataFrame, names: list[str]) -> Chart:
    side, shown = len(names) - 1, draws[:: max(len(draws) // _MOST_POINTS, 1)]
    figure = Figure(figsize=(max(2.2 * side, 5), max(2.0 * side, 4.2)), layout="constrained")
    for (column, across), (row, up) in combinations(enumerate(names), 2):
        axes = figure.add_subplot(side, side, (row - 1) * side + column + 1)
        axes.plot(
            shown[draw_column(across)],
            shown[draw_column(up)],
            ".",
            color=colour(0),
            markersize=2,
            alpha=0.3,
            rasterized=True,
        )
        axes.set(xlabel=literal(across) * (row == side), ylabel=literal(up) * (column == 0))
        axes.tick_params(labelbottom=row == side, labelleft=column == 0)
        axes.locator_params(nbins=4)
    return Chart("pairs", "Draws from the posterior, for each pair of the first parameters.", figure)
