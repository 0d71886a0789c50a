"""Predictions, against closed forms. Long data leave the fit's error small, so the truth is the plug-in's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, stats
from support import fitted, said

from glrsim.prediction.laws import of_draws

LINE = {"parameters": {"a": 0, "b": 0, "s": 1}, "inputs": {"e": "normal(sd=s)"}, "output": "a + b * x + e"}
AR = {**LINE, "initial": 0, "output": "a + b * previous + e"}
ENDS = ["ci_low", "ci_high"]


@pytest.fixture
def fit(run):
    def fit(model, columns, predict=None, data=(), **keys):
        source = {"file": pd.DataFrame(columns), "column": "y", **dict(data)}
        keys = {"fit": list(model["parameters"]), **keys, **({"predict": predict} if predict else {})}
        result = run("fit", model, data=source, **keys)
        return result, fitted(result)["estimate"].to_numpy(), result.tables.get("predictions")

    return fit


def assert_normal(table, means, sds, share=0.04):
    """Within that share of the spread, and with a simulation error that is smaller still."""
    assert (table["mc_error"] < share * sds).all()
    found = table[["estimate", "std_error", *ENDS]].to_numpy().T
    assert np.abs((found - [means, sds, means - 1.96 * sds, means + 1.96 * sds]) / sds).max() < 2 * share


@pytest.mark.parametrize(("output", "error"), [("a + b * x + e", 1e-4), ("a + sinh(b / 9) * x + e", 0.03)])
def test_a_small_regression_has_its_t_interval(fit, output, error):
    x, new = np.linspace(0, 5, 15), np.array([2.0, 12.0])
    y = np.random.default_rng(1).normal(1 + 0.1 * x, 0.2)
    table = fit({**LINE, "output": output}, {"x": x, "y": y}, {"covariates": {"x": new}})[2]
    exact = sm.OLS(y, sm.add_constant(x)).fit().get_prediction(sm.add_constant(new)).conf_int(obs=True)
    assert np.abs((table[ENDS] - exact) / np.diff(exact)).max().max() < error
    assert table["at"].tolist() == [1, 2]


@pytest.mark.parametrize("missing", [0, 2])
def test_a_series_goes_on_from_its_last_known_row(fit, missing):
    y = signal.lfilter([1], [1, -0.8], np.random.default_rng(2).normal(size=4000))
    y[-1] = 4
    _, (a, b, s), table = fit(AR, {"t": range(4000 + missing), "y": [*y, *[np.nan] * missing]}, {"steps": 5})
    powers = b ** (np.arange(1, 6) + missing)
    assert_normal(table, a * (1 - powers) / (1 - b) + 4 * powers, s * np.sqrt((1 - powers**2) / (1 - b**2)))


def test_a_hidden_level_goes_on_from_its_filtered_law(fit):
    generator = np.random.default_rng(3)
    y = generator.normal(generator.normal(size=3000).cumsum(), 2)
    model = {
        "parameters": {"drift": 1, "noise": 1},
        "inputs": {"move": "normal(sd=drift)", "e": "normal(sd=noise)"},
        "state": {"level": {"initial": "normal(sd=5)", "next": "level + move"}},
        "output": "level + e",
    }
    _, (drift, noise), table = fit(model, {"y": y}, {"steps": 4})
    exact = sm.tsa.UnobservedComponents(y, "llevel").filter([noise**2, drift**2]).get_forecast(4)
    assert_normal(table, exact.predicted_mean, exact.se_mean)


def test_regimes_are_weighed_by_their_filtered_chances(fit):
    generator, states = np.random.default_rng(4), [0]
    for u in generator.random(3000):
        states.append(int(u < (0.1, 0.8)[states[-1]]))
    y = np.append(generator.normal(3 * np.array(states[1:])), 1.6)
    model = {
        "parameters": {"enter": 0.2, "stay": 0.7},
        "inputs": {"move": "bernoulli(if(busy, stay, enter))", "e": "normal()"},
        "state": {"busy": {"initial": 0, "next": "move"}},
        "output": "3 * busy + e",
    }
    _, (enter, stay), table = fit(model, {"y": y}, {"steps": 3})
    moves, law = np.array([[1 - enter, enter], [1 - stay, stay]]), np.array([0.5, 0.5])
    for value in y[-50:]:
        law = law @ moves * stats.norm.pdf(value, [0, 3])
    busy = np.array([(law / law.sum() @ np.linalg.matrix_power(moves, k))[1] for k in (1, 2, 3)])
    assert table["mc_error"].max() < 0.03
    assert (abs(table["estimate"] - 3 * busy) < 4.5 * table["mc_error"]).all()


@pytest.mark.parametrize("key", ["per_subject", "per"])
def test_a_known_subject_has_its_own_effect_and_a_new_one_has_none(fit, key):
    generator, who = np.random.default_rng(5), np.repeat([f"p{k}" for k in range(600)], 4)
    y = generator.normal(generator.normal(10, 2, 600).repeat(4))
    effect = {"u": "normal(sd=b)"}
    model = {**LINE, "parameters": {"a": 5, "b": 1, "s": 1}, "output": "a + u + e"}
    model[key] = effect if key == "per_subject" else {"who": effect}
    source = {"subject": "who"} if key == "per_subject" else {}
    new = {"file": pd.DataFrame({"who": ["p7", "stranger"]})}
    result, (a, b, s), table = fit(model, {"who": who, "y": y}, new, source)
    variance = 1 / (4 / s**2 + 1 / b**2)
    mean = variance * (y[28:32] - a).sum() / s**2
    assert_normal(table, a + np.array([mean, 0]), np.sqrt(s**2 + np.array([variance, b**2])))
    assert "effects" in [figure.get_label() for figure in result.plot()]


def test_counts_have_whole_limits(fit):
    y = np.random.default_rng(6).poisson(7, 12)
    model = {"parameters": {"rate": 1}, "inputs": {"n": "poisson(rate)"}, "output": "n"}
    row = fit(model, {"y": y}, {"steps": 1})[2].iloc[0]
    exact = stats.nbinom(y.sum(), 12 / 13)
    assert row[ENDS].tolist() == exact.ppf([0.025, 0.975]).tolist()
    assert row[["estimate", "std_error"]].tolist() == pytest.approx([exact.mean(), exact.std()], rel=0.02)


def test_a_chain_gives_each_state_its_probability(fit, run, queue):
    drawn = run("simulate", queue, data={"simulate": 3000}).tables["data"]
    y = drawn["state"].to_numpy()
    _, (up, down), table = fit(queue, {"y": y}, {"steps": 2, "interval": 1.5})
    rates = np.diag([up] * 4, 1) + np.diag([down] * 4, -1)
    exact = [linalg.expm((rates - np.diag(rates.sum(1))) * time)[int(y[-1])] for time in (1.5, 3)]
    assert table["estimate"].to_numpy() == pytest.approx(np.ravel(exact), abs=0.002)
    assert ((table["ci_low"] < np.ravel(exact)) & (np.ravel(exact) < table["ci_high"])).all()


def test_a_law_without_a_mean_keeps_its_interval(fit):
    y = np.random.default_rng(7).standard_cauchy(3000)
    model = {"parameters": {"s": 2}, "inputs": {"x": "student_t(df=1)"}, "output": "s * x"}
    result, (s,), table = fit(model, {"y": y}, {"steps": 1})
    assert table[["estimate", "std_error"]].isna().all().all()
    assert table[ENDS].iloc[0].tolist() == pytest.approx(stats.cauchy.interval(0.95, 0, s), rel=0.02)
    assert "too heavy" in said(result)


@given(st.integers(0, 99), st.floats(0.5, 0.99), st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_the_figures_follow_a_change_of_units(seed, level, shift, scale):
    draws = np.random.default_rng(seed).gamma(2, size=(2, 1024))
    plain, moved = (of_draws(x, None, 16, level) for x in (draws, shift + scale * draws))
    assert (moved - shift * np.array([[1], [0], [1], [1], [0]])) / scale == pytest.approx(plain, abs=1e-6)
