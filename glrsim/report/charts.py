"""What every figure shares: style, layout and labels."""

import math
import zlib
from collections.abc import Iterable, Iterator
from colorsys import hsv_to_rgb
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from glrsim.data.dataset import OUTPUTS
from glrsim.errors import printable
from glrsim.report.tables import sweep_value
from glrsim.store.result import Run

_GOLDEN = (math.sqrt(5) - 1) / 2
_LONGEST_LABEL = 48
REDUCED = " (reduced)"  # ends the name of a study's run that is smaller than its paper's
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Chart:
    name: str  # of its files; never a user's text
    caption: str
    figure: Figure
    is_aside: bool = False  # folded away on the page


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics or as a hidden legend entry."""
    return _escaped(_shortened(text))


def _escaped(text: str) -> str:
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def _shortened(text: object) -> str:
    """A checksum stands for the middle of a long label, as figures tell their series apart by label."""
    shown = printable(str(text))
    if len(shown) <= _LONGEST_LABEL:
        return shown
    kept = (_LONGEST_LABEL - 6) // 2
    return f"{shown[:kept]}…{zlib.crc32(shown.encode()) & 0xFFFF:04x}…{shown[-kept:]}"


def colour(index: int) -> str:
    """Past the palette, hues a golden angle apart, so that none comes twice."""
    if index < len(COLOURS):
        return COLOURS[index]
    return to_hex(hsv_to_rgb(index * _GOLDEN % 1, 0.8, (0.5, 0.85)[index % 2]))


def panels(count: int, width: float = 4.6, height: float = 3.4, across: int = 3) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 and across == 3 else min(count, across)
    down = math.ceil(count / across)
    figure = Figure(figsize=(max(width * across, 6.4), height * down + 0.5), layout="constrained")
    return figure, [figure.add_subplot(down, across, index + 1) for index in range(count)]


def shared_legend(figure: Figure) -> None:
    """One legend below the panels, where it covers no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        across = max(1, min(len(entries), int(figure.get_figwidth() * 12 / (max(map(len, entries)) + 7))))
        figure.set_figheight(figure.get_figheight() + 0.22 * (math.ceil(len(entries) / across) - 1))
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=across)


def short_key(key: str) -> str:
    """A swept key, for a label. The papers call the number of observations T."""
    return "T" if key == "data.simulate" else key.rsplit(".")[-1]


def output_label(run: Run, component: object = None) -> str:
    """The column's name and unit, if the run has them. `component` counts from 1."""
    labels, data = run.tables.get("labels"), run.info["config"].get("data")
    names = [] if labels is None else labels.loc[labels["column"] == OUTPUTS, "label"].unique().tolist()
    place = int(str(component or 1).partition(".")[0])
    name = names[place - 1] if place <= len(names) else "output" + f" {place}" * bool(component)
    unit = data.get("unit") if isinstance(data, dict) else None
    return literal(name) + f" ({literal(unit)})" * bool(unit)


def cell_settings(keys: Iterable[str], values: Iterable[object]) -> list[str]:
    return [f"{short_key(key)}={sweep_value(value)}" for key, value in zip(keys, values, strict=True)]


def mark_reduced(figure: Figure) -> None:
    figure.suptitle("Reduced: a smaller run than the paper's", x=0.99, ha="right", size=8, color="#666666")


def series(run: Run, table: pd.DataFrame, separator: str = ", ") -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of each estimator and sweep cell, with a label that names what varies."""
    swept = [key for key in run.info["sweep_columns"] if run.summary[key].nunique(dropna=False) > 1]
    for (*values, estimator), rows in table.groupby([*swept, "estimator"], sort=False, dropna=False):
        yield _escaped(separator.join(map(_shortened, [estimator, *cell_settings(swept, values)]))), rows
