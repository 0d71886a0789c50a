"""Robbins-Monro, GLR and the baselines."""

import numpy as np
import pytest
from support import fitted, said, simulated
from zoo import NORMAL, ZOO, model

import glrsim

BOUNDED = {"theta": {"start": 0.3, "bounds": [0.2, 0.8]}}


def recipe(**options):
    return {"method": "robbins_monro", "gain": 0.01, "iterations": 30, **options}


@pytest.mark.parametrize("options", [{}, {"gain": 0.05}, {"exponent": 0.7, "offset": 5, "averaging": True}])
def test_iterates_follow_the_papers_recursion(options):
    z, sa = simulated("ar1", 100), recipe(**options)
    path = [0.3]
    for k in range(1, 31):
        step = sa["gain"] / (k + sa.get("offset", 0)) ** sa.get("exponent", 1)
        path.append(np.clip(path[-1] + step * np.sum(z[:-1] * (z[1:] - path[-1] * z[:-1])), 0.2, 0.8))
    result = glrsim.fit("ar1", z, BOUNDED, sa=sa)
    np.testing.assert_allclose(result.trajectories["value"], path)
    assert fitted(result)["estimate"].item() == pytest.approx(
        np.mean(path[-15:]) if "averaging" in sa else path[-1]
    )


def test_unfinished_iterations_show_in_the_simulation_error():
    z = simulated("ar1", 100)
    result = glrsim.fit("ar1", z, {"theta": {"start": -0.5}}, sa=recipe(gain=0.001))
    row = fitted(result).iloc[0]
    assert row["mc_error"] == pytest.approx(z[1:] @ z[:-1] / (z[:-1] @ z[:-1]) - row["estimate"], rel=1e-3)
    assert not row["converged"]
    assert "from the likelihood's maximum" in said(result)


def test_the_likeliest_of_several_starts_is_kept():
    z = np.append(np.linspace(-0.5, 0.5, 12), np.linspace(19.5, 20.5, 30))
    spec = model({"m": 0}, {"x": "student_t(df=1)"}, "m + x")
    result = glrsim.fit(spec, z, "m", sa=recipe(gain=0.05, starts=[0, 19, 1]))
    assert fitted(result)["estimate"].item() == pytest.approx(20, abs=0.1)
    assert result.trajectories["start"].nunique() == 3


@pytest.mark.parametrize("options", [{}, {"pivot": "mix"}, {"reuse": False, "samples": 1e5}])
def test_glr_reaches_the_closed_form(options):
    z = simulated("iid_linear_gaussian", 100)
    estimator = {"name": "glr", "samples": 5e5, "upper_tail": True, **options}
    free = {"theta": {"start": 0.8, "bounds": [0.3, 2]}}
    row = fitted(
        glrsim.fit("iid_linear_gaussian", z, free, estimator=estimator, sa=recipe(gain=0.03), seed=1)
    ).iloc[0]
    assert abs(row["estimate"] - np.sqrt(np.mean(z**2) - 1)) < 1.1 * row["mc_error"] + 0.02 * row["std_error"]
    assert row["mc_error"] < 0.5 * row["std_error"]


def test_glr_fits_the_queue_after_the_change_of_variables():
    estimators = [{"name": "glr", "samples": 1e6, "change_of_variables": True, "upper_tail": True}, "exact"]
    config = {"model": "lognormal_queue", "data": {"simulate": 50}, "estimator": estimators, "seed": 1}
    free = {"theta": {"start": 0.5, "bounds": [-1, 1]}}
    glr, exact = fitted(glrsim.run({**config, "fit": free, "sa": recipe(gain=0.03)}, jobs=1)).itertuples()
    assert abs(glr.estimate - exact.estimate) < 0.5 * exact.std_error


def test_glr_needs_no_tuning_either():
    z = simulated("ar1", 100)
    row = fitted(glrsim.fit("ar1", z, BOUNDED, estimator={"name": "glr", "upper_tail": True}, seed=1)).iloc[0]
    assert row["converged"]
    assert row["mc_error"] < 0.06 * row["std_error"]
    assert abs(row["estimate"] - z[1:] @ z[:-1] / (z[:-1] @ z[:-1])) < 4 * row["mc_error"]


def test_rows_without_a_positive_density_estimate_are_named_with_their_lines(tmp_path):
    z = simulated("iid_linear_gaussian", 30).clip(-1, 1)
    z[6] = -8.5
    (tmp_path / "z.csv").write_text("z\n" + "\n".join(map(str, z)))
    config = {"model": "iid_linear_gaussian", "data": "z.csv", "fit": {"theta": {"bounds": [0.5, 1.2]}}}
    result = glrsim.run({**config, "estimator": {"name": "glr", "samples": 1e4}, "sa": recipe(), "seed": 1})
    assert "zero or negative at some iteration for row 7 (line 8 of z.csv)" in said(result)


def test_the_exact_baseline_is_the_closed_form():
    z = simulated("iid_linear_gaussian", 100)
    row = fitted(glrsim.fit("iid_linear_gaussian", z, "theta", estimator="exact", seed=1)).iloc[0]
    assert row["estimate"] == pytest.approx(np.sqrt(np.mean(z**2) - 1), abs=2e-5)


def test_the_exact_baseline_matches_quadrature_on_the_queue():
    case = ZOO["lognormal queue, three parameters"]
    z = simulated("lognormal_queue", 60)
    row = fitted(glrsim.fit("lognormal_queue", z, "theta", estimator="exact", seed=1)).iloc[0]
    below, here, above = (case.loglik(z, [row["estimate"] + step, 1, 1]) for step in (-0.01, 0, 0.01))
    assert abs(above - below) / 0.02 * row["std_error"] < 0.004
    assert row["std_error"] == pytest.approx(0.01 / np.sqrt(2 * here - above - below), rel=0.01)


def test_the_input_baseline_sees_the_inputs_of_another_model():
    config = {"model": "lognormal_queue", "data": {"simulate": 80, "model": "modulated_queue"}, "seed": 4}
    service = glrsim.run({**config, "task": "simulate"}).tables["data"]["service"]
    row = fitted(glrsim.run({**config, "fit": ["theta"], "estimator": "input"})).iloc[0]
    assert (row["estimate"], row["std_error"]) == pytest.approx((np.log(service).mean(), 80**-0.5), abs=1e-6)


def test_replications_report_spread_and_coverage():
    spec = model({"m": 2}, {"x": NORMAL}, "m + x")
    config = {"model": spec, "data": {"simulate": 25}, "fit": ["m"], "replications": 200, "seed": 1}
    row = fitted(glrsim.run(config, jobs=1)).iloc[0]
    assert abs(row["estimate"] - 2) < 4 * row["std_error"] < 0.08
    assert row["sd"] == pytest.approx(0.2, rel=0.2)
    assert abs(row["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)


def test_two_timescales_follow_their_recursion():
    z = simulated("ar1", 50)
    scores, path = np.zeros(49), [0.3]
    for k in range(1, 31):
        residuals = z[1:] - path[-1] * z[:-1]
        density = np.exp(-(residuals**2) / 2) / np.sqrt(2 * np.pi)
        scores += 2 / k**0.8 * (density * residuals * z[:-1] - density * scores)
        path.append(np.clip(path[-1] + 0.01 / k * scores.sum(), 0.2, 0.8))
    result = glrsim.fit("ar1", z, BOUNDED, sa=recipe(method="two_timescale", tracking_gain=2))
    np.testing.assert_allclose(result.trajectories["value"], path)


def test_two_timescales_lose_the_bias_that_a_small_sample_leaves_in_the_ratio():
    z = simulated("iid_linear_gaussian", 100)
    small = {"name": "glr", "samples": 100, "upper_tail": True, "reuse": False}
    estimators = [
        {**small, "label": "ratio", "sa": recipe(gain=0.03, iterations=600)},
        {**small, "label": "tracked", "sa": {"method": "two_timescale", "iterations": 600}},
    ]
    config = {"model": "iid_linear_gaussian", "data": {"values": list(z)}, "estimator": estimators, "seed": 1}
    result = glrsim.run({**config, "fit": {"theta": {"bounds": [0.3, 2]}}, "replications": 6}, jobs=1)
    ratio, tracked = (abs(fitted(result)["estimate"] - np.sqrt(np.mean(z**2) - 1))).tolist()
    error = fitted(result)["sd"].iloc[1] / np.sqrt(6)
    assert tracked < 4 * error < 0.2
    assert tracked < ratio / 2


def test_the_sample_grows_with_the_iterations():
    z = simulated("ar1", 100)
    estimator = {"name": "glr", "samples": 1000, "upper_tail": True}
    row = fitted(glrsim.fit("ar1", z, BOUNDED, estimator=estimator, sa=recipe(growth=1.5), seed=1)).iloc[0]
    assert row["samples"] == np.ceil(1000 * 30**1.5)
    assert abs(row["estimate"] - z[1:] @ z[:-1] / (z[:-1] @ z[:-1])) < 0.5 * row["std_error"]
