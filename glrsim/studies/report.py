"""Writes the verdicts and the page of a reproduction, from its runs' stored tables alone."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from glrsim.report.charts import mark_reduced
from glrsim.report.page import TEMPLATES, drawing, embedded, save_chart
from glrsim.store.files import write_table, write_text
from glrsim.studies import system_times
from glrsim.studies.catalogue import MISSPECIFIED, STUDIES, Study, config_file
from glrsim.studies.claims import MEANINGS, Runs
from glrsim.studies.scales import shortfall
from glrsim.studies.verdicts import COLUMNS, SYSTEM_TIMES, verdict_table

# A run's other figures, such as the checks of a fit, are on its own page.
_SHOWN = (
    "grid_work",
    "trajectories",
    "boxplots",
    "estimates",
    "distribution",
    "variances",
    "comparison",
    "sweep",
    "curves",
)
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"^": r"\^{}", "<": "$<$", "θ": r"$\theta$", "³": "$^3$", "⁻¹": "$^{-1}$", "₁": "$_1$", "₂": "$_2$"},
}


def write_overview(out: Path, runs: Runs, scale: str, commands: list[str]) -> pd.DataFrame:
    """Returns the verdicts."""
    shortfalls = {name: shortfall(name, run, scale) for name, run in runs.items()}
    verdicts = verdict_table(runs, shortfalls)
    write_table(out / "verdicts.csv", verdicts)
    sections = []
    for study in STUDIES:
        if len(own := verdicts[verdicts["study"] == study.name]):
            rows = [_cells(row) for row in own.to_dict("records")]
            write_table(out / "tables" / f"{study.name}.csv", own)
            write_text(out / "tables" / f"{study.name}.tex", _latex(rows))
            configs = [
                {"name": name, "shortfall": shortfalls[name], "text": config_file(name).read_text("utf-8")}
                for name in study.configs
                if name in runs
            ]
            figures = _figures(out, study, runs, shortfalls)
            sections.append({"study": study, "rows": rows, "configs": configs, "figures": figures})
    page = TEMPLATES.get_template("reproduction.html").render(
        title="The papers' studies, reproduced",
        scale=scale,
        commands=commands,
        meanings=MEANINGS,
        counts=verdicts["verdict"].value_counts().to_dict(),
        reduced=any(shortfalls.values()),
        sections=sections,
    )
    write_text(out / "report.html", page)
    return verdicts


def _figures(out: Path, study: Study, runs: Runs, shortfalls: dict[str, str]) -> list[tuple[str, str]]:
    if SYSTEM_TIMES[0] not in study.configs:
        return [
            (f"{name}: {figure}. {shortfalls[name]}".strip(), embedded(path))
            for name in study.configs
            for figure in _SHOWN
            if name in runs and (path := out / name / "figures" / f"{figure}.png").exists()
        ]
    used = (*SYSTEM_TIMES, *MISSPECIFIED)
    if not all(name in runs and runs[name].complete for name in used):
        return []
    with drawing():
        chart = system_times.draw(*(runs[name] for name in used))
        if any(shortfalls[name] for name in used):
            mark_reduced(chart.figure)
        return [(chart.caption, embedded(save_chart(chart, out / "figures")))]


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
