"""Which method a model gets, and whole fits by the exact ones."""

import numpy as np
import pytest
from likelihood.series import plan_of, task_of
from statsmodels.tsa.ar_model import AutoReg
from support import fitted, loglik, said, simulated

import glrsim
from glrsim.errors import InputError

LEVEL = {
    "parameters": {"step": 0.5, "noise": 1},
    "inputs": {"w": "normal(sd=step)", "e": "normal(sd=noise)"},
    "state": {"level": {"initial": "normal(sd=3)", "next": "level + w"}},
    "output": "level + e",
}
STEPS, NOISE = np.random.default_rng(1).normal(size=(2, 60))
Y = STEPS.cumsum() + NOISE


def fit(model, y, **keys):
    config = {"model": model, "data": {"values": y.tolist()}, "fit": list(model["parameters"]), "seed": 1}
    return glrsim.run(config | keys)


def autoregression(lags):
    terms = [f"a{k} * lag(output, {k})" for k in range(1, lags + 1)]
    parameters = {f"a{k}": 0 for k in range(1, lags + 1)} | {"sd": 1}
    return {"parameters": parameters, "inputs": {"e": "normal(sd=sd)"}, "output": " + ".join([*terms, "e"])}


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({}, "Kalman filter"),
        ({"estimator": "exact"}, "Kalman filter"),
        ({"estimator": "conditional"}, "particle filter"),
        ({"estimator": {"name": "auto", "particles": 64}}, "particle filter"),
        ({"sa": {"method": "robbins_monro", "gain": 1}}, "particle filter"),
        ({"data": {"rounded": 1}}, "particle filter"),
    ],
)
def test_explain_names_the_method(tmp_path, keys, method):
    assert method in task_of(tmp_path, LEVEL, {"y": Y.round()}, **keys).explain(False)


def test_exact_says_why_no_method_serves(tmp_path):
    with pytest.raises(
        InputError,
        match=r"do not determine level.*endless values.*not linear.*jumps with the state.*Use auto",
    ):
        task_of(tmp_path, LEVEL | {"output": "(level > 0) + e"}, {"y": Y}, estimator="exact")


def test_a_missing_row_hides_a_determined_state(tmp_path):
    model = LEVEL | {"state": {"level": {"initial": 0, "next": "step * (level + tanh(previous))"}}}
    assert "recursion" in plan_of(task_of(tmp_path, model, {"y": Y})).summary()
    columns = {"y": np.where(np.arange(60) == 6, np.nan, Y), "other": Y}
    assert "particle" in plan_of(task_of(tmp_path, model, columns)).summary()
    with pytest.raises(InputError, match="after the empty or inexact row 7"):
        task_of(tmp_path, model, columns, estimator="exact")


def test_lags_agree_with_statsmodels_and_compare_on_the_same_rows():
    result, exact = fit(autoregression(3), Y), AutoReg(Y, 3, trend="n").fit()
    np.testing.assert_allclose(
        fitted(result)[["estimate", "std_error"]][:3].T, [exact.params, exact.bse], rtol=1e-4
    )
    assert loglik(result)[["estimate", "observations"]].tolist() == pytest.approx([exact.llf, 57])
    with pytest.raises(InputError, match=r"explains 57 observations .* 58.*held at 0"):
        glrsim.compare(result, fit(autoregression(2), Y))
    assert len(glrsim.compare(result, fit(autoregression(3), Y, fit=["a1", "a2", "sd"])).tests) == 1


def test_the_intervals_of_a_long_series_agree():
    y = simulated(LEVEL, 2500)
    wald, profile, bootstrap = (
        fitted(fit(LEVEL, y, intervals=each, resamples=40)) for each in ("wald", "profile", "bootstrap")
    )
    assert (abs(wald["estimate"] - [0.5, 1]) < 4 * wald["std_error"]).all()
    assert (wald["std_error"] < 0.03).all()
    for other, errors in ((profile, 0.2), (bootstrap, 2)):
        assert (abs(other["ci_high"] - wald["ci_high"]) < errors * wald["std_error"]).all()


def test_a_start_so_wide_that_rounding_spoils_it_is_reported():
    def started(sd):
        return fit(LEVEL | {"state": {"level": {"initial": f"normal(sd={sd})", "next": "level + w"}}}, Y)

    assert "rounding spoils" in said(started(1e8))
    wide, advised = started(1e5), started(10 * abs(Y).max())
    assert "rounding" not in said(wide)
    np.testing.assert_allclose(fitted(advised)["estimate"], fitted(wide)["estimate"], rtol=1e-3)
