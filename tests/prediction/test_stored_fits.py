"""A stored fit predicts, shows itself and is compared, without its data file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import glrsim
from glrsim.api.stored_fit import further_tables
from glrsim.cli import main

MODEL = {"parameters": {"a": 0, "b": 0}, "inputs": {"n": "poisson(exp(a + b * load))"}, "output": "n"}
QUEUE = {
    "parameters": {"work": 1},
    "inputs": {"service": "exponential(mean=work)", "gap": "exponential(mean=8)"},
    "initial": 0,
    "output": "max(0, previous - gap) + service",
}


def command(*words):
    return CliRunner().invoke(main, words)


@pytest.fixture
def config():
    load = np.linspace(0, 2, 200)
    pd.DataFrame({"load": load, "calls": np.random.default_rng(1).poisson(np.exp(1 + load))}).to_csv(
        "calls.csv", index=False
    )
    return {
        "task": "fit",
        "model": MODEL,
        "data": {"file": "calls.csv", "column": "calls"},
        "fit": ["a", "b"],
    }


def test_the_command_the_call_and_the_key_agree(config):
    first = glrsim.run(config | {"predict": {"covariates": {"load": [0.5, 3]}}}, "run", jobs=1)
    Path("calls.csv").unlink()
    Path("new.csv").write_text("Note;Load\nx;0,5\n\ny;3\n")
    assert command("predict", "run", "new.csv", "--out", "out.csv").exit_code == 0
    written, called = pd.read_csv("out.csv"), glrsim.load("run").predict({"load": [0.5, 3]})
    assert written["estimate"].tolist() == pytest.approx(called["estimate"].tolist())
    wanted = first.tables["predictions"]
    assert (abs(called["estimate"] - wanted["estimate"]) < 4.5 * np.sqrt(2) * wanted["mc_error"]).all()
    assert (wanted["mc_error"] < 0.02 * wanted["std_error"]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"steps": 2}, "needs 'load' at each step"),
        ({"rows": {"weight": [1]}}, "needs 'load' in each new row"),
        ({"rows": pd.DataFrame({"load": [1, None], "other": 1})}, "row 2.*load"),
        ({"rows": {"load": [1]}, "level": 95}, "level"),
        ({"rows": "nowhere.csv"}, "nowhere.csv"),
        ({}, "give 'steps'"),
    ],
)
def test_what_cannot_be_predicted_is_refused(config, keys, message):
    with pytest.raises(glrsim.InputError, match=message):
        glrsim.run(config, jobs=1).predict(**keys)


def test_a_result_shows_itself(config):
    result = glrsim.run(config | {"derived": {"ratio": "exp(b)"}}, jobs=1)
    assert result.parameters.index.tolist() == ["a", "b"]
    assert "<td>ratio</td>" in result._repr_html_()
    figures = {each.get_label(): each for each in result.plot()}
    assert all(isinstance(each, Figure) for each in figures.values())
    assert (figures["fitted"].axes[0].get_xlabel(), figures["fitted"].axes[0].get_ylabel()) == (
        "load",
        "calls",
    )
    assert [each.name for each in Path().iterdir()] == ["calls.csv"]


@pytest.mark.parametrize("is_wrong", [False, True])
def test_a_wrong_queue_is_unlike_its_copies(run, is_wrong):
    generator, y = np.random.default_rng(2), [0.0]
    for gap, service in generator.exponential([2.2 if is_wrong else 8, 1.5], (1000, 2)):
        y.append(max(0, y[-1] - gap) + service)
    result = run("fit", QUEUE, data={"values": y[1:]}, fit=["work"])
    table = further_tables(result, Path())["summaries"].set_index("summary")
    assert (table["p_value"]["autocorrelation at lag 1"] <= 0.01) == is_wrong


def test_a_comparison_is_written_as_csv(config):
    glrsim.run(config, "sloped", jobs=1)
    glrsim.run(config | {"fit": ["a"]}, "flat", jobs=1)
    assert command("compare", "sloped", "flat", "--out", "both.csv").exit_code == 0
    table = pd.read_csv("both.csv")
    assert table["aic"].tolist() == pytest.approx((2 * np.array([2, 1]) - 2 * table["loglik"]).tolist())
