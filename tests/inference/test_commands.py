"""Fits as a user meets them on the command line."""

from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from glrsim.cli import main
from glrsim.config.models import builtin_names

CONFIG = """\
task: fit
model: lognormal_queue
data: {file: waits.csv, column: sojourn}
fit:
  theta: {start: 0.5, bounds: [-1, 1]}
estimator: {name: auto, samples: 1e3}
seed: 1
"""
WAITS = "id,sojourn\n1,2.4\n2,0.6\n3,0.5\n4,1.7\n5,3.1\n6,0.9\n"


def glrsim(*arguments, config=CONFIG, waits=WAITS):
    Path("fit.yaml").write_text(config)
    Path("waits.csv").write_text(waits)
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_a_fit_writes_its_tables_and_figure():
    result = glrsim("run", "fit.yaml")
    assert result.exit_code == 0
    assert "theta" in result.stdout
    summary = pd.read_csv("results/fit/summary.csv")
    assert list(summary["quantity"]) == ["fitted", "loglik"]
    assert summary["samples"].tolist() == [1000, 1000]
    assert Path("results/fit/figures/trajectories.png").read_bytes().startswith(b"\x89PNG")


def test_replications_and_a_sweep_draw_boxplots():
    options = [
        "--set",
        "data={simulate: 20}",
        "--set",
        "replications=3",
        "--set",
        "sweep.data.simulate=[20, 30]",
    ]
    assert glrsim("run", "fit.yaml", "--jobs", "1", *options).exit_code == 0
    assert pd.read_csv("results/fit/summary.csv")["data.simulate"].tolist() == [20, 20, 30, 30]
    assert Path("results/fit/figures/boxplots.pdf").exists()


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("estimator:", "estimater:", "fit.yaml:6: estimater: unknown key. Did you mean 'estimator'?"),
        ("model:", "modle:", "fit.yaml:2: modle: unknown key. Did you mean 'model'?"),
        ("samples:", "sample:", "fit.yaml:6: estimator.sample: unknown key. Did you mean 'samples'?"),
        ("task: fit", "task: fitt", "Did you mean 'fit'?"),
        (
            "lognormal_queue",
            "lognormal_que",
            "fit.yaml:2: model: unknown model 'lognormal_que'. Did you mean",
        ),
        ("name: auto", "name: grl", "Did you mean 'glr'?"),
        (
            "  theta:",
            "  thetta:",
            "fit.yaml:5: fit.thetta: the model has no such parameter. Did you mean 'theta'?",
        ),
        ("start: 0.5", "start: 3", "fit.yaml:5: fit.theta.start: the start 3 is outside the bounds [-1, 1]"),
        ("[-1, 1]", "[1, -1]", "lower bound"),
        ("column: sojourn", "column: sojurn", "data.column: waits.csv has no column 'sojurn'. Did you mean"),
        ("1e3", "many", "estimator.samples: must be a valid integer; found 'many'"),
        ("1e3", "0", "greater than or equal to 1"),
        ("name: auto", "name: glr, pivot: servis", "Did you mean 'service'?"),
        ("name: auto", "name: glr, pivot: interarrival", "kink"),
        ("name: auto, samples: 1e3", "name: input", "needs a column 'service'"),
        ("seed: 1", "sa: {gain: 0.1}", "Add 'method: robbins_monro'"),
        ("seed: 1", "sa: {method: robbins_monro}", "'gain' is missing"),
        (
            "seed: 1",
            "sa: {method: robbins_monro, gain: 1, starts: [4]}",
            "sa.starts.0: this start is outside",
        ),
        ("seed: 1", "errors: sandwhich", "Did you mean 'sandwich'?"),
        ("seed: 1", "sweep: {estimator.samples: [100, -1]}", "fit.yaml:7: estimator.samples"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(old, new, expected):
    result = glrsim("run", "fit.yaml", config=CONFIG.replace(old, new))
    assert result.exit_code == 2
    assert expected in result.stderr
    assert not Path("results").exists()


def test_a_cell_that_is_no_number_is_refused_with_its_line():
    result = glrsim("run", "fit.yaml", waits=WAITS.replace("0.5", "O.5"))
    assert result.exit_code == 2
    assert "waits.csv, line 4" in result.stderr


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ("floor(previous * theta) + x", "likelihood jumps"),
        ("max(theta, x)", "positive probability"),
        ("floor(theta + x)", "is discrete, and cannot be 2.4"),
        ("theta + log(x)", "undefined for some draws"),
        ("theta", "uses no input"),
    ],
)
def test_a_model_without_a_smooth_likelihood_is_refused(output, expected):
    model = f"{{parameters: {{theta: 0}}, inputs: {{x: normal()}}, output: '{output}'}}"
    result = glrsim("run", "fit.yaml", config=CONFIG.replace("lognormal_queue", model))
    assert result.exit_code == 2
    assert expected in result.stderr


def test_explain_prints_the_weights():
    options = ["explain", "fit.yaml", "--set", "model=iid_linear_gaussian", "--set", "estimator.name=glr"]
    text = glrsim(*options).stdout
    assert "weight: -x1" in text
    assert "weight: x2*(1 - x1^2)" in text
    assert "x_{1}^{2}" in glrsim(*options, "--latex").stdout


@pytest.mark.parametrize("name", builtin_names())
def test_every_starter_config_is_listed_and_valid(name):
    assert name in glrsim("list").stdout
    assert glrsim("init", name).exit_code == 0
    assert glrsim("explain", f"{name}.yaml").exit_code == 0
    assert glrsim("init", name).exit_code == 2
