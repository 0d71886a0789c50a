"""Writes a run's figures and report.html."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import yaml
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from glrsim.report.charts import STYLE, Chart
from glrsim.report.figures import draw_all
from glrsim.report.tables import summary_cells
from glrsim.report.wording import correlation_cells, sentences, summary_verdict
from glrsim.store.directory import RunDirectory
from glrsim.store.files import replacing, write_text

TEMPLATES = Environment(loader=PackageLoader("glrsim.report"), autoescape=True, trim_blocks=True)
# For letters that Matplotlib's own font lacks, where they are installed.
_FALLBACK_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Nirmala UI",
    "WenQuanYi Zen Hei",
)


def write_report(directory: RunDirectory) -> list[Path]:
    """Works from the stored tables alone. Returns the page and the PNG files."""
    run = directory.read()
    with drawing() as remarks:
        charts = list(draw_all(run))
        directory.write_manifest({**run.info, "figures": [chart.name for chart in charts]})
        images = [save_chart(chart, directory.path / "figures") for chart in charts]
    header, rows = summary_cells(run)
    page = TEMPLATES.get_template("run.html").render(
        title=run.info["name"],
        run=run,
        remarks=remarks,
        sentences=sentences(run),
        summary_verdict=summary_verdict(run),
        correlations=correlation_cells(run),
        header=header,
        rows=rows,
        figures=[(chart, embedded(path)) for chart, path in zip(charts, images, strict=True)],
        config=yaml.safe_dump(
            run.info["config"], sort_keys=False, allow_unicode=True, default_flow_style=None
        ),
    )
    write_text(directory.path / "report.html", page)
    return [directory.path / "report.html", *images]


@contextmanager
def drawing() -> Iterator[list[str]]:
    """Our style alone. Afterwards the list says, in place of Matplotlib's warnings, what the figures lack."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    remarks: list[str] = []
    style: dict[Any, Any] = STYLE | {"font.family": fonts}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing|Matplotlib currently does not support")
        yield remarks
    for each in caught:
        if str(each.message).startswith(("Glyph ", "Matplotlib currently does not support")):
            remarks[:] = ["Some letters show as boxes in the figures, as no font that was found has them."]
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def save_chart(chart: Chart, folder: Path) -> Path:
    """As PNG and as vector PDF. Returns the PNG's path."""
    with replacing(folder / f"{chart.name}.png") as draft:
        chart.figure.savefig(draft, format="png")
    chart.figure.set_layout_engine("none")  # the layout is done, and is the slow part
    with replacing(folder / f"{chart.name}.pdf") as draft:
        chart.figure.savefig(draft, format="pdf", metadata={"CreationDate": None})
    return folder / f"{chart.name}.png"


def embedded(image: Path) -> str:
    return base64.b64encode(image.read_bytes()).decode()


def inline_figures(figures: Iterable[tuple[Figure, str]]) -> str:
    """With their captions, for a notebook."""
    parts = []
    for figure, caption in figures:
        source = f"data:image/png;base64,{base64.b64encode(as_png(figure)).decode()}"
        parts.append(f'<figure><img src="{source}"><figcaption>{html.escape(caption)}</figcaption></figure>')
    return "".join(parts)


def as_png(figure: Figure) -> bytes:
    with drawing():
        figure.savefig(image := io.BytesIO(), format="png", dpi=100)
    return image.getvalue()
