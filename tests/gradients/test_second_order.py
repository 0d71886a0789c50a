"""Second derivatives and named measures, against closed forms."""

from math import log

import numpy as np
import pytest
from gradients.cases import Phi, build, call_price, phi, tables
from scipy import special

import glrsim
from glrsim.report.figures.sensitivity import draw

CALL = {
    "parameters": {"spot": 1.1, "sigma": 0.3},
    "inputs": {"z": "normal()"},
    "output": "max(spot * exp(sigma * z - sigma^2 / 2) - 1, 0)",
}
TAIL = {"parameters": {"m": 0.8, "s": 1.2}, "inputs": {"x": "normal(m, s)"}, "output": "x > 1.5"}
COUNTS = {
    "parameters": {"m": 2, "k": 3},
    "inputs": {"n": "poisson(m)", "g": "gamma(shape=k)"},
    "output": "(n > 1) * g^2",
}
TWO_CUSTOMERS = {
    "parameters": {"a": 0.7, "b": 1.3},
    "inputs": {"gap": "exponential(rate=a)", "work": "exponential(rate=b)"},
    "initial": 0,
    "output": "max(0, previous - gap) + work",
}


def config(model, name="auto", **keys):
    estimator = {"name": name, "samples": 200_000}
    return {"task": "sensitivity", "model": model, "estimator": estimator, "order": 2, **keys}


def hessian(function, a, b, h=1e-3):
    def second(u, v):
        signs = [(i, j) for i in (1, -1) for j in (1, -1)]
        return sum(i * j * function(*np.array([a, b]) + h * (i * u + j * v)) for i, j in signs) / (2 * h) ** 2

    u, v = np.eye(2)
    return np.array([second(u, u), second(u, v), second(v, v)])


def seconds(summary):
    return summary[summary["quantity"] == "second_derivative"]


@pytest.mark.parametrize(
    ("model", "mean", "name", "keys", "cap"),
    [
        (CALL, call_price, "auto", {}, 0.005),
        (CALL, call_price, "fd", {}, 0.03),
        *((TAIL, lambda m, s: Phi((m - 1.5) / s), name, {}, 0.01) for name in ("lr", "glr", "conditional")),
        (COUNTS, lambda m, k: special.pdtrc(1, m) * k * (k + 1), "auto", {}, 0.04),
        (
            TWO_CUSTOMERS,
            lambda a, b: (1 + a / (a + b)) / b,
            "auto",
            {"horizon": 2, "measure": {"final": "output"}},
            0.01,
        ),
    ],
)
def test_the_hessian_is_right(model, mean, name, keys, cap):
    rows, (a, b) = seconds(tables(config(model, name, **keys))["summary"]), model["parameters"]
    assert rows["parameter"].tolist() == [a, f"{a}, {b}", b]
    assert (rows["std_error"] < cap).all()
    errors = abs(rows["estimate"] - hessian(mean, *model["parameters"].values()))
    assert (errors < 4.5 * rows["std_error"] + 1e-4).all()


def test_gamma_at_several_spots_is_drawn():
    result = glrsim.run(config(CALL, at={"spot": [0.9, 1.2]}, seed=1), jobs=1)
    exact = [phi(log(spot) / 0.3 + 0.15) / (0.3 * spot) for spot in (0.9, 1.2)]
    np.testing.assert_allclose(seconds(result.summary)["estimate"], exact, rtol=1e-9)
    assert "second derivative" in [axes.get_ylabel() for axes in next(draw(result)).figure.axes]


def test_a_kink_is_no_place_for_ipa_twice():
    with pytest.raises(glrsim.NotApplicableError, match=r"no second derivative in 'spot'.*Use auto"):
        build(config(CALL, "ipa"))


def test_a_first_derivative_with_a_pole_is_differenced():
    model = {"parameters": {"t": 1}, "inputs": {"x": "normal()", "y": "normal()"}, "output": "x^2 + y^2 < t"}
    result = glrsim.run(config(model, seed=1), jobs=1)
    (row,) = seconds(result.summary).itertuples()
    assert abs(row.estimate + np.exp(-0.5) / 4) < 4.5 * row.std_error < 0.2
    assert row.step > 0


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_named_measures_share_their_paths(sampler):
    measure = {"time": {"total": "output"}, "wait": {"total": "output - work"}, "work": {"total": "work"}}
    given = config(TWO_CUSTOMERS, horizon=3, measure=measure, order=1, seed=1)
    result = glrsim.run(given | {"estimator": {"name": "ipa", "samples": 4096, "sampler": sampler}}, jobs=1)
    time, wait, work = (rows["estimate"].to_numpy() for _, rows in result.summary.groupby("measure"))
    np.testing.assert_allclose(time, wait + work, atol=1e-12)
    assert "derivative of wait in a" in [axes.get_xlabel() for axes in next(draw(result)).figure.axes]


def test_a_measure_without_a_name_adds_no_column():
    assert "measure" not in tables(config(TAIL, order=1, measure={"mean": "output"}))["summary"]


def test_lags_time_and_vectors_reach_a_measure():
    model = {
        "parameters": {"w": [1, 2]},
        "per_subject": {"level": "normal(mean=w[1])"},
        "inputs": {"e": "normal(mean=w)"},
        "output": "level + time * lag(e[2])",
    }
    measure = {"sum": {"total": "output"}, "python": {"final": lambda e: e.sum(0)}}
    summary = tables(config(model, horizon=3, measure=measure, wrt="w", order=1))["summary"]
    assert (summary["std_error"] < 0.02).all()
    assert (abs(summary["estimate"] - [15, 3, 6, 3, 1, 1]) <= 4.5 * summary["std_error"] + 1e-9).all()
