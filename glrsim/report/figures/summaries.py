"""Summaries of the data, among those of copies that were simulated from the fit."""

from collections.abc import Iterator

from glrsim.inference.checks import SIGNIFICANCE
from glrsim.report.charts import Chart, colour, literal, panels, shared_legend
from glrsim.store.result import Run

_MOST_PANELS = 12


def draw(run: Run) -> Iterator[Chart]:
    if "summaries" not in run.tables:
        return
    table = run.tables["summaries"]
    rows, has_several = table[:_MOST_PANELS].to_dict("records"), table["output"].nunique() > 1
    figure, grid = panels(len(rows), width=3.2, height=1.0)
    for row, axes in zip(rows, grid, strict=True):
        is_odd = row["p_value"] <= SIGNIFICANCE
        axes.hlines(
            0, row["low"], row["high"], color=colour(0), alpha=0.3, linewidth=10, label="95% of the copies"
        )
        axes.hlines(
            0,
            row["lower_quartile"],
            row["upper_quartile"],
            color=colour(0),
            alpha=0.7,
            linewidth=10,
            label="half of them",
        )
        axes.plot(
            row["observed"],
            0,
            "D",
            color=colour(1) if is_odd else "black",
            label="data" + ", unlike the copies" * is_odd,
        )
        axes.set(
            yticks=[],
            title=literal(f"{row['output']}: " * (has_several or row["output"] != "output") + row["summary"]),
        )
        axes.spines["left"].set_visible(False)
        axes.locator_params("x", nbins=4)
    shared_legend(figure)
    yield Chart(
        "summaries",
        "Summaries of the data, beside those of data sets that were simulated from the fitted model.",
        figure,
    )
