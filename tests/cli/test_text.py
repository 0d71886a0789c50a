"""A user's names stay text wherever they are shown."""

import csv
import html
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

import glrsim
from glrsim.cli import main
from glrsim.report.charts import literal
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.printing import show

ODD = ["$\\bad{$ <script>&", "_hidden", "=1+1", "../up", "\U00013000", "L" * 400, "red\x1b[31m"]
MODEL = {"parameters": {"_θ": 1}, "inputs": {"x": "normal(mean=0, sd=1)"}, "output": "_θ * x"}


def command(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False, color=True)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_odd_names_survive_a_run():
    config = {"task": "simulate", "model": MODEL, "data": {"simulate": 5}, "sweep": {"model.name": ODD}}
    Path("odd.yaml").write_text(yaml.safe_dump(config))
    for printed in (
        command("run", "odd.yaml", "--jobs", "1", "--out", "out"),
        command("explain", "odd.yaml"),
    ):
        assert printed.exit_code == 0
        assert "red\\x1b[31m" in printed.output and "\x1b[31m" not in printed.output
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and html.escape(ODD[0]) in page
    assert "show as boxes" in page
    with Path("out/summary.csv").open(encoding="utf-8", newline="") as file:
        assert "'=1+1" in [row["model.name"] for row in csv.DictReader(file)]
    assert glrsim.load("out").summary["model.name"].tolist() == ODD
    assert sorted(path.name for path in Path().iterdir()) == ["odd.yaml", "out"]


def test_long_labels_are_cut_short_and_stay_distinct():
    first, second = (literal("a" * 100 + middle + "z" * 100) for middle in "12")
    assert first != second and len(first) <= 48


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("theta", r"\theta"),
        ("x1", "x_{1}"),
        ("service_mu", r"\mathrm{service}_{\mu}"),
        ("alarm", r"\mathrm{alarm}"),
        ("_a__b", r"\mathrm{\_a\_\_b}"),
    ],
)
def test_latex_keeps_every_letter_of_a_name(name, latex):
    assert show(symbol(name), latex=True) == latex


def test_swept_text_that_looks_like_a_number_stays_text(tmp_path):
    config = {"task": "simulate", "model": "iid_linear_gaussian", "data": {"simulate": 5}}
    glrsim.run({**config, "sweep": {"model.description": ["007", "1e3"]}}, tmp_path, jobs=1)
    assert glrsim.load(tmp_path).summary["model.description"].tolist() == ["007", "1e3"]
