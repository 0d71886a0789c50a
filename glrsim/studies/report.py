"""Writes the verdicts and the pages of a reproduction, from its runs' stored tables alone."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from glrsim.report.charts import Chart, mark_reduced
from glrsim.report.page import TEMPLATES, drawing, embedded, save_chart
from glrsim.store.files import write_table, write_text
from glrsim.studies.catalogue import STUDIES, Study, config_file
from glrsim.studies.claims import MEANINGS, OWN, PAPER, Runs, where
from glrsim.studies.exhibits import EXHIBITS, Exhibit
from glrsim.studies.layouts import deviations
from glrsim.studies.scales import shortfall
from glrsim.studies.verdicts import COLUMNS, verdict_table

README = "README.md"
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"^": r"\^{}", "<": "$<$", "θ": r"$\theta$", "³": "$^3$", "⁻¹": "$^{-1}$", "₁": "$_1$", "₂": "$_2$"},
}


def write_overview(out: Path, runs: Runs, scale: str, commands: list[str]) -> pd.DataFrame:
    """Returns the verdicts."""
    shortfalls = {name: shortfall(name, run, scale) for name, run in runs.items()}
    verdicts = verdict_table(runs, shortfalls)
    write_table(out / "verdicts.csv", verdicts)
    sections = [
        _section(out, study, own, runs, shortfalls)
        for study in STUDIES
        if len(own := verdicts[verdicts["study"] == study.name])
    ]
    context = {
        "title": "The papers' studies",
        "scale": scale,
        "commands": commands,
        "counts": [
            [verdict, *(len(where(verdicts, verdict=verdict, source=each)) for each in (PAPER, OWN)), meaning]
            for verdict, meaning in MEANINGS.items()
            if (verdicts["verdict"] == verdict).any()
        ],
        "reduced": any(shortfalls.values()),
        "sections": sections,
    }
    write_text(
        out / "report.html",
        TEMPLATES.get_template("reproduction.html").render(
            context, embedded=lambda name: embedded(out / name)
        ),
    )
    readme = TEMPLATES.overlay(autoescape=False).get_template("reproduction.md").render(context)
    if not (out / README).exists() or (out / README).read_text("utf-8", "replace").startswith(
        readme.partition("\n")[0]
    ):
        write_text(out / README, readme)  # a user's own stays
    return verdicts


def _section(
    out: Path, study: Study, verdicts: pd.DataFrame, runs: Runs, shortfalls: dict[str, str]
) -> dict[str, Any]:
    write_table(out / "tables" / f"{study.name}.csv", verdicts)
    write_text(out / "tables" / f"{study.name}.tex", _latex(_rows(verdicts)))
    figures, tables = [], []
    with drawing():
        for exhibit, made in _made(study, verdicts, runs):
            caption = "Our addition: " * exhibit.is_addition + exhibit.caption
            if isinstance(made, list):
                tables.append({"caption": caption, "cells": made})
                continue
            if any(shortfalls[name] for name in exhibit.configs):
                mark_reduced(made)
            path = save_chart(Chart(exhibit.name, caption, made), out / "figures")
            figures.append({"caption": caption, "file": f"figures/{path.name}"})
    return {
        "study": study,
        "figures": figures,
        "tables": tables,
        "claims": _rows(where(verdicts, source=PAPER)),
        "checks": _rows(where(verdicts, source=OWN)),
        "configs": [
            {"name": name, "shortfall": shortfalls[name], "text": config_file(name).read_text("utf-8")}
            for name in study.configs
            if name in runs
        ],
    }


def _made(study: Study, verdicts: pd.DataFrame, runs: Runs) -> Iterator[tuple[Exhibit, Any]]:
    """Where a paper has no figure, our estimates are shown against their exact values."""
    for exhibit in EXHIBITS.get(study.name, ()):
        if all(name in runs and runs[name].complete for name in exhibit.configs):
            with suppress(KeyError, ValueError):  # `--set` has removed an estimator that it shows
                yield exhibit, exhibit.make(*(runs[name] for name in exhibit.configs))
    if study.name not in EXHIBITS and (figure := deviations(verdicts)):
        used = tuple(name for name in study.configs if name in runs)
        yield Exhibit(study.name, "each estimate against its exact value", used, lambda: figure, True), figure


def _rows(verdicts: pd.DataFrame) -> list[list[str]]:
    return [_cells(row) for row in verdicts.to_dict("records")]


def _cells(row: dict[Any, Any]) -> list[str]:
    numbers = (
        "" if pd.isna(row[name]) else f"{row[name]:.{2 if name == 'std_error' else 5}g}"
        for name in COLUMNS[2:6]
    )
    return [row["claim"], *numbers, row["verdict"]]


def _latex(rows: list[list[str]]) -> str:
    special = re.compile("|".join(map(re.escape, _LATEX)))
    header, *body = (
        " & ".join(special.sub(lambda found: _LATEX[found[0]], cell) for cell in row) + r" \\"
        for row in [["claim", "published", "ours", "s.e.", "exact", "verdict"], *rows]
    )
    opening = r"\begin{tabular}{p{0.4\linewidth}rrrrl}"
    return "\n".join([opening, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
