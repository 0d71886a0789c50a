"""`parameters_from`, against the delta method and profile likelihoods on closed forms."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import glrsim
from glrsim.api.running import carry_out, plan_for
from glrsim.inference.uncertainty import Uncertainty
from glrsim.runner.work import pack, unpack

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
    assert result.summary[["input_error", "ci_low", "ci_high"]].isna().all(axis=None)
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


def profiled(law, data, start):
    model = {"parameters": {"m": start}, "inputs": {"x": law}, "output": "x"}
    fit = glrsim.fit(model, data, "m", intervals="profile", seed=1)
    return model, fit, fit.summary[["ci_low", "ci_high"]].to_numpy(float)[0]


def ends(result):
    return result.summary[["ci_low", "ci_high"]].to_numpy(float)


def test_a_monotone_result_of_one_parameter_takes_the_ends_of_its_profile():
    model, fit, means = profiled("exponential(mean=m)", [1, 2, 4, 9, 14], 5)
    found = asked(fit, "distribution", model=model, at=30, quantities="cdf", quantiles=0.99)
    exact = [stats.expon.cdf(30, scale=means[::-1]), stats.expon.ppf(0.99, scale=means)]
    np.testing.assert_allclose(sorted(ends(found).tolist()), exact, rtol=1e-3)


@pytest.mark.parametrize("counts", [[44, 57, 49, 51, 53], [50] * 300])
def test_the_quantile_of_a_count_and_a_whole_decision_span_the_fit(counts):
    model, fit, means = profiled("poisson(mean=m)", counts, 40)
    found = asked(fit, "distribution", model=model, quantiles=0.95)
    assert ends(found)[0].tolist() == stats.poisson.ppf(0.95, means).tolist()
    assert found.summary["input_error"][0] > 0
    shop = model | {"parameters": {"order": 50}}
    keys = {"over": {"order": {"integer": True}}, "maximize": "mean(9 * min(order, x) - 4 * order)"}
    found = asked(fit, "optimize", model=shop, **keys)
    np.testing.assert_allclose(ends(found)[0], stats.poisson.ppf(5 / 9, means), atol=1)


def test_a_skewed_result_of_two_parameters_has_nearly_its_profile_interval():
    logs = DATA[:30] / 4
    model = NORMAL | {"output": "exp(x)"}
    fit = glrsim.fit(NORMAL, logs, ["mu", "sd"], intervals="profile", seed=1)
    mus, sds = np.meshgrid(np.linspace(0, 2, 600), np.linspace(0.2, 1, 600))
    loglik = -30 * (np.log(sds) + (logs.var() + (logs.mean() - mus) ** 2) / (2 * sds**2))
    inside = np.exp(stats.norm.ppf(0.99, mus, sds))[loglik > loglik.max() - stats.chi2.ppf(0.95, 1) / 2]
    found = asked(fit, "distribution", model=model, quantiles=0.99)
    np.testing.assert_allclose(ends(found)[0], [inside.min(), inside.max()], rtol=0.04)


def test_results_in_more_directions_than_are_tried_keep_their_whole_error():
    size = 12
    slopes, root = np.random.default_rng(1).normal(size=(2, size, size))
    uncertainty = Uncertainty(tuple(map(str, range(size))), root @ root.T, np.zeros((2, size)))
    error, *reaches = uncertainty.propagate(lambda shift: slopes @ shift, 0.9)
    np.testing.assert_allclose(error, np.linalg.norm(slopes @ root, axis=1), rtol=1e-5)
    np.testing.assert_allclose(reaches, [stats.norm.ppf(0.95) * error] * 2, rtol=0.006)


def test_an_end_at_which_the_model_is_undefined_is_empty():
    model, fit, means = profiled("exponential(mean=m)", [1, 2, 4, 9, 14], 5)
    found = asked(fit, "distribution", model=model | {"inputs": {"x": "normal(sd=15 - m)"}}, quantiles=0.9)
    np.testing.assert_allclose(ends(found)[0], [np.nan, stats.norm.ppf(0.9) * (15 - means[0])], rtol=1e-3)
    assert "left empty" in found.warnings[0]


def test_a_worker_needs_no_file_to_displace_the_parameters(fit):
    Path("extra.csv").write_text("y\n1\n2\n6\n")
    model = NORMAL | {"inputs": NORMAL["inputs"] | {"y": "resample('extra.csv')"}, "output": "x + y"}
    config = {"task": "simulate", "model": model, "data": {"simulate": 5000}, "parameters_from": fit}
    plan = plan_for(config | {"seed": 1}, None, {}, force=False)
    assert any("extra.csv" in name for name in plan.checksums)
    Path("extra.csv").unlink()
    plan = replace(plan, cells=tuple(unpack(pack(cell)) for cell in plan.cells))
    row = carry_out(plan, None, jobs=1).summary.iloc[0]
    reach = 1.96 * np.hypot(row["std_error"], np.sqrt(COVARIANCE[0, 0]))
    assert row["ci_high"] - row["estimate"] == pytest.approx(reach, rel=0.02)
