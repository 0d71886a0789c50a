"""Each level's own parameter, and each subject's estimated effect."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glrsim.report.charts import Chart, colour, literal, panels, series
from glrsim.store.result import Run

_MOST_PANELS, _MOST_NAMED = 6, 30
_FEWEST_LEVELS = 3


def draw(run: Run) -> Iterator[Chart]:
    if "effects" in run.tables:
        effects = run.tables["effects"].groupby(["effect", "column"], sort=False)
        parts = [(str(name), str(column), rows) for (name, column), rows in effects]
        yield _chart(
            "effects",
            "Each estimated effect given its rows, with a 95% interval, from the least to the greatest.",
            parts,
        )
    model, fitted = (
        run.info["config"].get("model"),
        run.summary[run.summary["quantity"].isin(["fitted", "posterior"])],
    )
    given = (model.get("parameters") or {}) if isinstance(model, dict) and len(fitted) else {}
    parts = []
    for name, column in ((name, x["each"]) for name, x in given.items() if isinstance(x, dict)):
        rows = next(series(run, fitted))[1]
        rows = rows[rows["parameter"].str.startswith(f"{name}[")]
        own = {
            "label": rows["parameter"].str[len(name) + 1 : -1],
            "mean": rows["estimate"],
            "low": rows["ci_low"],
            "high": rows["ci_high"],
        }
        parts += [(name, column, pd.DataFrame(own))] * (len(rows) >= _FEWEST_LEVELS)
    if parts:
        yield _chart(
            "levels",
            "Each level's estimate with its interval, from the least to the greatest.",
            parts,
        )


def _chart(name: str, caption: str, parts: list[tuple[str, str, pd.DataFrame]]) -> Chart:
    named = max((len(rows) for *_, rows in parts if len(rows) <= _MOST_NAMED), default=0)
    figure, grid = panels(min(len(parts), _MOST_PANELS), height=max(3.0, 0.17 * named + 0.6))
    for (value, column, rows), axes in zip(parts, grid, strict=False):
        _ranked(axes, rows.sort_values("mean"), column)
        axes.set_xlabel(literal(value))
    return Chart(name, caption, figure)


def _ranked(axes: Axes, rows: pd.DataFrame, column: str) -> None:
    ranks, is_named = np.arange(1, len(rows) + 1), len(rows) <= _MOST_NAMED
    axes.hlines(
        ranks, rows["low"], rows["high"], color=colour(0), alpha=0.5, linewidth=1.2 if is_named else 0.4
    )
    axes.plot(rows["mean"], ranks, "o", color=colour(0), markersize=4 if is_named else 1.5)
    axes.set_ylabel(literal(column) + ", by rank" * (not is_named))
    if is_named:
        axes.set_yticks(ranks, list(map(literal, rows["label"])), fontsize=8)
