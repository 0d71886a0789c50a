"""`parameters_from`, against the delta method on closed forms."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import glrsim

NORMAL = {"parameters": {"mu": 0, "sd": 1}, "inputs": {"x": "normal(mean=mu, sd=sd)"}, "output": "x"}
DATA = np.random.default_rng(5).normal(3, 2, 400)
MU, SD = DATA.mean(), DATA.std()
COVARIANCE = np.diag([SD**2, SD**2 / 2]) / len(DATA)
FIT = {"model": NORMAL, "data": {"values": DATA.tolist()}, "fit": ["mu", "sd"], "seed": 1}
FEW = {"name": "auto", "samples": 50_000}


@pytest.fixture(scope="module")
def fit():
    return glrsim.run(FIT, jobs=1)


def asked(fit, task, /, **keys):
    config = {"task": task, "model": NORMAL, "parameters_from": fit, "estimator": FEW, "seed": 1}
    return glrsim.run(config | keys, jobs=1)


def delta(function):
    shifts = 1e-5 * np.eye(2)
    slope = np.array([function(MU + a, SD + b) - function(MU - a, SD - b) for a, b in shifts]) / 2e-5
    return np.sqrt(slope @ COVARIANCE @ slope)


def test_a_fit_stores_its_covariance(fit):
    stored = fit.tables["covariance"].pivot(index="parameter", columns="other", values="covariance")
    np.testing.assert_allclose(stored, COVARIANCE, rtol=0.01, atol=1e-5)


def test_a_mean_and_its_derivative_have_input_errors(fit):
    model = NORMAL | {"output": "exp(x / 4)"}
    rows = asked(fit, "sensitivity", model=model, wrt="sd").summary

    def mean(mu, sd):
        return np.exp(mu / 4 + sd**2 / 32)

    assert abs(rows["estimate"][0] - mean(MU, SD)) < 4 * rows["std_error"][0] < 0.03
    exact = [delta(mean), delta(lambda mu, sd: sd / 16 * mean(mu, sd))]
    np.testing.assert_allclose(rows["input_error"], exact, rtol=0.05)


def test_curves_and_quantiles_have_input_errors(fit):
    rows = asked(fit, "distribution", at=[4], quantiles=[0.9]).summary.set_index("quantity")
    exact = {
        "cdf": delta(lambda mu, sd: stats.norm.cdf(4, mu, sd)),
        "density": delta(lambda mu, sd: stats.norm.pdf(4, mu, sd)),
        "quantile": delta(lambda mu, sd: stats.norm.ppf(0.9, mu, sd)),
    }
    assert rows["input_error"].to_dict() == pytest.approx(exact, rel=0.02)


def test_a_simulation_takes_values_that_its_model_leaves_out(fit):
    model = {"inputs": NORMAL["inputs"], "output": "x"}
    row = asked(fit, "simulate", model=model, data={"simulate": 5000}).summary.iloc[0]
    assert abs(row["estimate"] - MU) < 4 * row["std_error"] < 0.15
    assert row["input_error"] == pytest.approx(delta(lambda mu, sd: mu), rel=0.02)


def test_a_second_fit_inherits_the_error_of_what_it_holds(fit):
    model = NORMAL | {"parameters": {"mu": 0, "sd": 1, "gain": 1}, "output": "x + gain"}
    data = {"values": (DATA[:50] + 5).tolist()}
    row = asked(fit, "fit", model=model, data=data, fit=["gain"], estimator="auto").summary.iloc[0]
    assert row["estimate"] == pytest.approx(DATA[:50].mean() + 5 - MU, abs=1e-3)
    assert row["input_error"] == pytest.approx(np.sqrt(COVARIANCE[0, 0]), rel=0.02)


def test_a_swept_value_outranks_the_fit_and_is_certain(fit):
    rows = asked(fit, "distribution", quantiles=[0.9], sweep={"model.parameters.sd": [1]}).summary
    assert rows["estimate"][0] == pytest.approx(MU + stats.norm.ppf(0.9), abs=1e-3)
    assert rows["input_error"][0] == pytest.approx(np.sqrt(COVARIANCE[0, 0]), rel=0.02)


def test_the_elements_of_a_vector_are_taken():
    model = {"parameters": {"b": [0, 1]}, "inputs": {"x": "normal(mean=b[1], sd=b[2])"}, "output": "x"}
    fit = glrsim.fit(model, DATA, "b", seed=1)
    row = asked(fit, "distribution", model=model, quantiles=[0.9]).summary.iloc[0]
    assert row["input_error"] == pytest.approx(delta(lambda mu, sd: stats.norm.ppf(0.9, mu, sd)), rel=0.02)


def test_a_released_directory_serves_for_its_values():
    shutil.copytree(next(Path(__file__).parents[1].glob("released/0.1.0/fit-chain/run")), "old")
    old = glrsim.load("old").replications.query("quantity == 'fitted'").iloc[0]
    model = {"inputs": {"x": f"normal(mean={old['parameter']})"}, "output": "x"}
    choice = {"run": "old", "estimator": old["estimator"], "replication": 1}
    result = asked(choice, "distribution", model=model, quantiles=[0.5])
    assert result.summary["estimate"][0] == pytest.approx(old["estimate"], abs=1e-3)
    assert result.summary["input_error"].isna().all()
    assert any("holds no covariance" in note for note in result.info["notes"])


def test_one_of_several_fits_is_chosen_by_name():
    several = FIT | {"data": {"simulate": 30}, "replications": 2, "sweep": {"model.parameters.mu": [0, 9]}}
    fits = glrsim.run(several, jobs=1)
    with pytest.raises(glrsim.InputError, match=r"several fits.*cell: \{model.parameters.mu: 0\}"):
        asked(fits, "distribution", at=[1])
    choice = {"run": fits, "cell": {"model.parameters.mu": 9}}
    with pytest.raises(glrsim.InputError, match="several fits, by replication: 1, 2"):
        asked(choice, "distribution", at=[1])
    with pytest.raises(glrsim.InputError, match=r"replication: .* no such fit"):
        asked(choice | {"replication": 3}, "distribution", at=[1])
    median = asked(choice | {"replication": 2}, "distribution", quantiles=[0.5]).summary["estimate"][0]
    wanted = fits.replications.query("parameter == 'mu' and replication == 2")["estimate"].iloc[1]
    assert median == pytest.approx(wanted, abs=1e-3)


def test_unsound_fits_are_refused(fit):
    unfinished = glrsim.Result(fit.tables, fit.info | {"units": {"done": 1, "total": 2}})
    astray = glrsim.Result(fit.tables | {"replications": fit.replications.assign(converged=False)}, fit.info)
    other = glrsim.Result(fit.tables, fit.info | {"config": {"task": "simulate"}})
    for run, text in [
        (unfinished, "is unfinished"),
        (astray, "did not converge"),
        (other, "task: simulate"),
        ("nowhere", "Run the fit first"),
        (3, "expected the directory"),
    ]:
        with pytest.raises(glrsim.InputError, match=f"parameters_from: .*{text}"):
            asked(run, "distribution", at=[1])
    with pytest.raises(glrsim.InputError, match=r"none of the fitted parameters \(mu, sd\)"):
        asked(fit, "distribution", at=[1], model={"inputs": {"x": "normal(mean=1, sd=2)"}, "output": "x"})


def test_the_path_is_relative_to_the_config_and_a_new_fit_is_another_run(monkeypatch):
    monkeypatch.setattr("glrsim.api.running.draw_report", lambda directory: [])
    glrsim.run(FIT, "study/fit", jobs=1)
    config = {"task": "distribution", "model": NORMAL, "at": [1], "parameters_from": "fit", "estimator": FEW}
    Path("study/ask.yaml").write_text(json.dumps(config))
    assert glrsim.run("study/ask.yaml", "answer", jobs=1).summary["input_error"].gt(0).all()
    glrsim.run(FIT | {"data": {"values": DATA[:99].tolist()}}, "study/fit", force=True, jobs=1)
    with pytest.raises(glrsim.InputError, match="the data in fit changed"):
        glrsim.run("study/ask.yaml", "answer", jobs=1)
