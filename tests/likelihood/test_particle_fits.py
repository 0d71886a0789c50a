"""Whole fits, their tables, and what they refuse."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from likelihood.references import LINEAR, exact_fit, forward, linear_kalman, outcome_of, series_of, task_for
from scipy import stats

import glrsim
from glrsim.config.document import load_config
from glrsim.errors import InputError, NotApplicableError, RunError
from glrsim.inference.likelihood import RowEstimates
from glrsim.inference.noisy import probe_curvature
from glrsim.numerics.box import Box
from glrsim.report.figures.hidden import draw
from glrsim.tasks.registry import make_task

MISSING = [0, 20, 21, 22, 23, 77]
BOUNDED = {"rho": {"start": 0.2}, "step": {"start": 2, "bounds": [0.05, 9]}}
ROBBINS_MONRO = {"method": "robbins_monro", "gain": 0.02, "iterations": 25}


def fitted(task, **keys):
    outcome = outcome_of(task, **keys)
    return pd.DataFrame(outcome.tables["replications"]), outcome.warnings


def assert_is_the_exact_fit(rows, loglik, most_noise=0.06):
    parameters, last = rows.iloc[:-1], rows.iloc[-1]
    estimate, errors, _ = exact_fit(loglik, parameters["estimate"].to_numpy())
    assert rows["converged"].all()
    assert np.all(np.abs(parameters["estimate"] - estimate) < 4 * parameters["mc_error"] + 0.02 * errors)
    assert np.all(parameters["mc_error"] < most_noise * errors)
    np.testing.assert_allclose(parameters["std_error"], errors, rtol=0.1)
    assert abs(last["estimate"] - loglik(parameters["estimate"].to_numpy())) < 4 * last["mc_error"] < 0.4


@pytest.fixture(scope="module")
def gappy(tmp_path_factory):
    series, folder = series_of(task_for(LINEAR, 120)), tmp_path_factory.mktemp("hidden")
    series[MISSING] = np.nan
    pd.DataFrame({"day": range(len(series)), "z": series}).to_csv(folder / "z.csv", index=False)
    data = {"file": str(folder / "z.csv"), "column": "z"}
    config = {"model": LINEAR, "data": data, "fit": BOUNDED, "estimator": "conditional"}
    return series, config, glrsim.run({**config, "seed": 1})


def test_auto_finds_the_kalman_estimate_with_missing_values(gappy):
    series, config, run = gappy
    assert_is_the_exact_fit(run.summary, lambda theta: linear_kalman(series, [*theta, 0.8])[0].sum())
    assert (run.summary["observations"] == 114).all()
    assert any("6 of 120 values are missing" in note for note in make_task(config, Path()).notes)


def test_the_filtered_state_and_the_predictive_cdf_match_kalman(gappy):
    series, _, run = gappy
    _, pit, mean, sd = linear_kalman(series, [*run.summary["estimate"][:2], 0.8])
    filtered, diagnostics, seen = run.tables["filtered"], run.tables["diagnostics"], ~np.isnan(series)
    error = sd / np.sqrt(filtered["ess"].rolling(4, min_periods=1).min())  # a surprise leaves its mark
    assert np.all(np.abs(filtered["mean"] - mean) < 6 * error)
    assert np.abs(filtered["low"] - (mean - 1.96 * sd)).mean() < 0.04
    assert np.abs(filtered["high"] - (mean + 1.96 * sd)).mean() < 0.04
    assert (filtered["ess"][MISSING] > 0.9 * filtered["particles"][MISSING]).all()
    assert list(diagnostics["row"]) == list(np.flatnonzero(seen) + 1)
    np.testing.assert_allclose(diagnostics["observed"], series[seen])
    np.testing.assert_allclose(diagnostics["pit"], pit[seen], atol=0.025)


def test_the_figure_shows_the_data_the_state_and_the_effective_size(gappy):
    (chart,) = draw(gappy[2])
    assert [axes.get_ylabel().split()[0] for axes in chart.figure.axes] == ["z", "s", "effective"]


def test_wide_probes_along_a_bent_ridge_still_give_its_standard_errors():
    def surface(theta, gradient=True):
        u, v = theta[0] + theta[1], 10 * (theta[0] - theta[1])
        off_crest = v - u**2
        along_u, along_v = np.array([1, 1]), np.array([10, -10])
        slope = (2 * u * off_crest - u) * along_u - off_crest * along_v
        rows = slope / 4 + np.array([along_u, -along_u, along_v, -along_v]) / np.sqrt(2)
        return RowEstimates.exact(np.full(4, -(u**2 + off_crest**2) / 8), rows)

    top, box = np.zeros(2), Box(("a", "b"), np.zeros(2), np.full(2, -np.inf), np.full(2, np.inf))
    curvature, _ = probe_curvature(surface, box, top, surface(top), 0.35)
    np.testing.assert_allclose(curvature.std_errors(surface(top)), np.hypot(1, 0.1) / 2, rtol=0.03)


def test_a_pickled_task_repeats_its_result_and_only_the_first_replication_is_filtered():
    task = task_for(LINEAR, 40, BOUNDED, estimator={"particles": 2048})
    first, second = outcome_of(task, replication=1), outcome_of(pickle.loads(pickle.dumps(task)))
    assert first.tables["trajectories"] == second.tables["trajectories"]
    assert set(first.tables) - set(second.tables) == {
        "filtered",
        "diagnostics",
        "fitted",
        "rows",
        "labels",
        "model_values",
    }
    assert first.tables["replications"]["samples"][0] == 2048


SWITCHING = {
    "parameters": {"flip": 0.15},
    "inputs": {"u": "uniform()", "x": "normal()"},
    "state": {"s": {"initial": 1, "next": "s * (1 - 2 * (u < flip))"}},
    "output": "s + x",
}


def test_a_transition_that_jumps_in_a_parameter_is_differenced():
    task = task_for(
        SWITCHING, 100, {"flip": {"start": 0.4, "bounds": [0.01, 0.99]}}, estimator={"max_particles": 2**15}
    )
    densities = stats.norm.pdf(series_of(task)[:, None], [1, -1])

    def loglik(theta):
        return forward(np.array([1, 0]), [[1 - theta[0], theta[0]], [theta[0], 1 - theta[0]]], densities)

    assert "jumps in flip" in task.notes[-1]
    assert_is_the_exact_fit(fitted(task)[0], loglik)


@pytest.mark.parametrize("keys", [{"estimator": "glr"}, {"sa": ROBBINS_MONRO}])
def test_a_carried_score_is_refused_where_the_transition_jumps(keys):
    with pytest.raises(NotApplicableError, match=r"jumps in flip.*auto"):
        task_for(SWITCHING, 50, **keys)


@pytest.mark.parametrize(
    "estimator",
    [
        {"name": "conditional", "particles": 4000, "samples": 20_000},
        {"name": "glr", "samples": 200_000, "particles": 1000, "upper_tail": True},
    ],
)
def test_the_papers_method_reaches_the_maximum_and_reports_its_distance(estimator):
    task = task_for(
        LINEAR,
        40,
        {"step": {"start": 0.5, "bounds": [0.2, 2]}},
        estimator=estimator,
        sa=ROBBINS_MONRO | {"gain": 0.04},
    )
    series = series_of(task)
    (exact,), (error,), _ = exact_fit(lambda x: linear_kalman(series, [0.8, x[0], 0.8])[0].sum(), [0.7])
    row = fitted(task)[0].iloc[0]
    assert abs(row["estimate"] - exact) < 0.25 * error
    assert row["offset"] == pytest.approx(row["estimate"] - exact, abs=0.1 * error)
    assert row["std_error"] == pytest.approx(error, rel=0.1)


def test_vanished_weights_name_the_row_and_the_remedy():
    model = {**LINEAR, "inputs": {"e": "normal(sd=step)", "x": "uniform(low=-2, high=2)"}}
    series = series_of(task_for(model, 12))
    series[6] = 500
    with pytest.raises(RunError, match=r"all particle weights vanished at row 7 .*empty its cell"):
        outcome_of(
            task_for(
                model,
                series,
                {"rho": {"bounds": [0, 0.9]}},
                estimator={"name": "conditional", "max_particles": 256},
            )
        )


def test_an_outlier_is_neither_floored_nor_passed_in_silence():
    series = series_of(task_for(LINEAR, 30))
    series[9] = 60
    task = task_for(LINEAR, series, {"step": {"bounds": [0.5, 1]}}, estimator={"particles": 4096})
    rows, warnings = fitted(task)
    assert rows["estimate"].iloc[-1] < -500
    assert not rows["converged"].any()
    assert any("few particles reach row" in warning and "10" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"output": "lag(s)"}, {}, "Add a noise term"),
        ({"output": "max(lag(s), noise * x)"}, {}, "with positive probability"),
        ({"output": "s + exp(s)"}, {}, "cannot be solved in closed form"),
        ({"output": "s"}, {"estimator": "glr"}, "has a noise of its own"),
        ({"output": "s + x + (previous > noise)", "initial": 0}, {}, "'noise': the likelihood jumps"),
        ({}, {"fit": {"step": {"start": -1}}}, "invalid argument"),
        ({}, {"estimator": {"particle": 100}}, "Did you mean 'particles'"),
        ({}, {"estimator": {"name": "conditional", "samples": 1000}}, "set 'particles'"),
        ({}, {"estimator": {"reuse": False}}, "robbins_monro"),
        ({}, {"estimator": {"name": "conditional", "pivot": "y"}}, "no input 'y'"),
    ],
)
def test_bad_input_is_explained(change, keys, message):
    with pytest.raises(InputError, match=message):
        task_for(LINEAR | change, np.linspace(0, 1, 20), **keys)


def test_a_row_that_is_taken_as_given_cannot_be_missing():
    with pytest.raises(InputError, match=r"values\.0: the fit takes this row as given"):
        task_for(LINEAR | {"output": "s + previous / 2 + noise * x"}, [np.nan, 2, 1, 1, 2, 3, 1])


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "configs").glob("peng2020-fig8*")), ids=lambda path: path.stem
)
def test_the_figure_8_configs_are_valid_and_explained(path):
    config = {key: value for key, value in load_config(path).data.items() if key != "seed"}
    text = make_task(config, path.parent).explain(latex=False)
    assert "Robbins-Monro: 100 iterations" in text
    assert "the particles grow" in text


def test_independent_series_add_their_likelihoods():
    rows = series_of(task_for(LINEAR, 90)).reshape(3, 30).T  # interleaved, as a panel sorted by time
    result = glrsim.fit(
        LINEAR, rows.ravel(), "step", subject=np.tile([1, 2, 3], 30), estimator="conditional", seed=1
    )
    rho, _, noise = LINEAR["parameters"].values()

    def loglik(x):
        return sum(linear_kalman(series, [rho, x[0], noise])[0].sum() for series in rows.T)

    (estimate,), (error,), top = exact_fit(loglik, [0.7])
    fitted, found = result.summary.itertuples()
    assert abs(fitted.estimate - estimate) < 4 * fitted.mc_error + 0.03 * error < 0.2 * error
    assert abs(found.estimate - top) < 4 * found.std_error < 0.4
    assert sorted(result.tables["filtered"]["row"]) == list(range(1, 91))


def test_covariates_in_the_move_and_in_the_output():
    price, push = np.sin(np.arange(80) / 3), 1.0 * (np.arange(80) % 9 == 0)
    model = {
        "parameters": {"b": 2, "c": 1.5},
        "inputs": {"e": "normal(0, 0.5)", "x": "normal(0, 1)"},
        "state": {"s": {"initial": 0, "next": "s / 2 + c * push + e"}},
        "output": "s + b * price + x",
    }
    covariates = {"price": list(price), "push": list(push)}
    config = {
        "model": model,
        "data": {"simulate": 80, "covariates": covariates},
        "fit": ["b", "c"],
        "seed": 1,
    }
    z = glrsim.run({**config, "task": "simulate"}).tables["data"]["output"]
    decay = np.tril(0.5 ** np.subtract.outer(np.arange(80.0), np.arange(80.0)))
    design, covariance = np.column_stack([price, decay @ push]), 0.25 * decay @ decay.T + np.eye(80)
    information = design.T @ np.linalg.solve(covariance, design)
    exact = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, z))
    errors, rows = (
        np.sqrt(np.diag(np.linalg.inv(information))),
        glrsim.run({**config, "estimator": "conditional"}).summary[:2],
    )
    assert (abs(rows["estimate"] - exact) < 0.12 * errors).all()
    np.testing.assert_allclose(rows["std_error"], errors, rtol=0.1)


def test_a_bootstrap_of_a_hidden_model_spreads_like_the_estimate():
    model = {
        "parameters": {"level": 1},
        "inputs": {"move": "normal(0, 1)", "noise": "normal(0, 1)"},
        "state": {"x": {"initial": 0, "next": "move"}},
        "output": "level + x + noise",
    }
    z = np.random.default_rng(1).normal(1, 2**0.5, 20)
    keys = {"intervals": "bootstrap", "resamples": 40, "level": 0.5, "estimator": "conditional"}
    row = glrsim.fit(model, z, "level", seed=1, **keys).summary.iloc[0]
    error, ends = (2 / len(z)) ** 0.5, row[["ci_low", "ci_high"]].to_numpy(float)
    # A bias-corrected quartile of 40 draws has a standard error of about 0.4 of their spread.
    np.testing.assert_allclose(ends, z.mean() + error * stats.norm.ppf([0.25, 0.75]), atol=1.2 * error)
    assert 0.6 * error < np.ptp(ends) < 2.2 * error
