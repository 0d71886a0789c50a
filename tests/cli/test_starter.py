"""`glrsim init DATA_FILE`, and the page of the fit that it starts."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import glrsim
from glrsim.cli import main
from glrsim.report.wording import correlation_cells, sentences

RANDOM = np.random.default_rng(1)
COLUMNS = {
    "real": RANDOM.normal(-3, 2, 80).round(3),
    "positive": RANDOM.gamma(2, 3, 80).round(4),
    "or zero": RANDOM.gamma(2, 3, 80).round(4) * RANDOM.integers(0, 2, 80),
    "no": RANDOM.integers(0, 2, 80),
    "count": RANDOM.binomial(20, 0.1, 80),
    "12: spread": RANDOM.negative_binomial(2, 0.2, 80),
}


def init(*arguments):
    return CliRunner().invoke(main, ["init", *arguments], catch_exceptions=False)


@pytest.mark.parametrize("name", COLUMNS)
def test_the_starter_of_each_kind_of_column_fits_its_mean(name):
    rows = (",".join(map(str, row)) for row in zip(range(80), *COLUMNS.values(), strict=True))
    Path("my log.csv").write_text("\n".join([",".join(["id", *COLUMNS]), *rows]))
    Path("configs").mkdir()
    assert init("my log.csv", "--column", name, "--out", "configs/c.yaml").exit_code == 0
    fit = glrsim.run("configs/c.yaml", jobs=1).summary.set_index("parameter")
    assert fit["converged"].all()
    assert fit["estimate"].get("m", 1) * fit["estimate"].get("p", 1) == pytest.approx(
        COLUMNS[name].mean(), 1e-4
    )


def test_the_columns_are_shown_and_a_messy_one_gets_its_keys():
    rows = [
        f"{n};2024-03-{n:02};{'ab'[n % 2]};0:0{n % 7}:{10 + n};{-999 if n == 4 else n * n % 11}"
        for n in range(1, 29)
    ]
    Path("log.csv").write_text("\n".join(["Desk log", "", "n;day;kind;took;items", *rows]))
    shown = init("log.csv").output
    for words in (
        "dates, from 2024-03-01",
        "2 labels: b, a",
        "durations in minutes",
        "1 missing, counting -999",
    ):
        assert words in shown
    assert "missing: [-999]" in Path("log.yaml").read_text()
    assert init("log.csv", "--column", "took", "--out", "took.yaml").exit_code == 0
    assert "unit: minutes" in Path("took.yaml").read_text() and glrsim.explain("took.yaml")
    assert "Did you mean 'took'" in init("log.csv", "--column", "tok").output


def test_advice_on_an_unclear_file_works():
    Path("d.csv").write_text("x\n1,234\n2,345\n1,500\n7,125\n")
    assert "--set KEY=VALUE" in init("d.csv").output and not Path("d.yaml").exists()
    assert init("d.csv", "--set", "decimal=comma").exit_code == 0
    assert glrsim.run("d.yaml", jobs=1).summary["estimate"][0] == pytest.approx(3.051, 1e-4)


def test_a_fit_is_put_in_words_with_its_correlations():
    x = np.arange(100.0, 130)
    y = 2 * x + RANDOM.normal(size=30)
    model = {"parameters": {"a": 0, "b": 1}, "inputs": {"e": "normal()"}, "output": "a + b * x + e"}
    run = glrsim.fit(model, y, ["a", "b"], covariates={"x": x})
    slope, error = np.polyfit(x, y, 1)[0], 1 / np.sqrt(30 * x.var())
    assert sentences(run)[1].startswith(f"b is about {slope:.3f}, give or take {error:.3f}. Its 95% interval")
    assert sentences(run)[2].endswith(f"correlation of {-x.mean() / np.sqrt(np.mean(x**2)):.3f}.")
    assert correlation_cells(run)[1] == ["a", "1.00", "-1.00"]
