"""Values on a grid are fitted as exact only where rounding would not move the fit."""

import re

import numpy as np
import pytest
import yaml
from scipy import optimize, stats

import glrsim
from glrsim.errors import InputError

NORMAL = {"parameters": {"m": 9, "s": 1}, "inputs": {"x": "normal(mean=m, sd=s)"}, "output": "x"}
LIFE = {"parameters": {"m": 1}, "inputs": {"x": "exponential(mean=m)"}, "output": "x"}
GAMMA = {"parameters": {"k": 2, "r": 1}, "inputs": {"x": "gamma(shape=k, rate=r)"}, "output": "x"}
NOISE = {"parameters": {"m": 0.5, "s": 1}, "inputs": {"z": "normal()", "b": "bernoulli(p=0.5)"}}
MIXTURE = NOISE | {"output": "if(b, m + s * z, 50 + 10 * z)"}
SERIES = NOISE | {"inputs": {"z": "normal()"}, "output": "m * previous + s * z"}
TOBIT = SERIES | {"output": "max(0, m + s * z)"}
FLAT = {"parameters": {"b": 20}, "inputs": {"x": "uniform(0, b)"}, "output": "x"}

Z = np.random.default_rng(1).normal(size=500)
E = np.random.default_rng(2).exponential(size=(2, 500))


def fitted(model, values, **keys):
    data = {"values": np.asarray(values).tolist(), **keys}
    config = {"model": model, "data": data, "fit": list(model["parameters"]), "seed": 1}
    return glrsim.run(config, jobs=1).summary.query("quantity == 'fitted'")


def test_each_remedy_gives_its_own_maximum():
    values = np.round(10 + 0.6 * Z)
    with pytest.raises(InputError, match="steps of 1, and rounding to the nearest would move 's'") as caught:
        fitted(NORMAL, values)
    nearest, down, up, exact = map(yaml.safe_load, re.findall(r"'(rounded: [^']+)'", str(caught.value)))
    best = optimize.minimize(
        lambda x: -np.log(np.diff(stats.norm.cdf([values - 0.5, values + 0.5], *x), axis=0)).sum(),
        [10, 0.6],
        method="Nelder-Mead",
    ).x
    moments, half = [values.mean(), values.std()], np.array([0.5, 0])
    for keys, truth in [(nearest, best), (down, best + half), (up, best - half), (exact, moments)]:
        found = fitted(NORMAL, values, **keys)
        assert (abs(found["estimate"] - truth) < 0.05 * found["std_error"]).all()
        assert found["std_error"].max() < 0.04


@pytest.mark.parametrize(
    ("model", "values", "cause"),
    [
        (LIFE, np.round(E[0]), "nearest"),
        (LIFE, np.ceil(8 * E[0]), "rounding up"),
        (LIFE, np.floor(8 * E[0]), "rounding down"),
        (LIFE, np.floor(E[0]) + 0.5, "'between'"),
        (GAMMA, np.ceil(2 * E.sum(0)), "would move"),
        (GAMMA, np.round(E.sum(0)), "cannot give"),
        (NORMAL, np.round(10 + 0.22 * Z), "nearest"),
        (MIXTURE, np.round(np.where(E[0] > np.log(2), 0.7 * Z, 50 + 10 * Z)), "nearest"),
        (SERIES, np.round(np.convolve(0.7 * Z, 0.8 ** np.arange(40))[:500]), "nearest"),
        (TOBIT, np.round(np.maximum(4 * Z, 0)), "nearest"),
        (FLAT, np.round(10.3 * stats.norm.cdf(Z)), "on a grid"),
        (NORMAL, np.round(2.54 * np.round(60.3 + Z / 2), 1), "nearest"),
        (NORMAL, np.append(np.round(10 + 0.4 * Z), 10.37), "'between'"),
    ],
    ids=range(13),
)
def test_a_grid_that_moves_the_fit_is_refused(model, values, cause):
    with pytest.raises(InputError, match=cause):
        fitted(model, values)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (LIFE, [1, 2, 3, 6]),
        (LIFE, [1, 2, 3, 6, 4, 9, 2, 1, 5, 7, 3, 12]),
        (NORMAL, np.round(10 + 3.3 * Z)),
        (NORMAL | {"parameters": {"m": 9}, "inputs": {"x": "normal(mean=m, sd=1)"}}, np.round(10 + Z)),
        (TOBIT, np.round(np.maximum(Z, 0), 2)),
        (LIFE | {"inputs": {"x": "poisson(mean=m)"}}, np.round(E[0])),
    ],
    ids=range(6),
)
def test_a_grid_that_does_not_is_fitted(model, values):
    assert fitted(model, values)["converged"].all()


def test_a_precise_curve_shows_its_grid_though_no_two_values_are_neighbours():
    model, x = SERIES | {"output": "m * x + s * z"}, np.arange(200)
    with pytest.raises(InputError, match="steps of 1,"):
        fitted(model, np.round(20.3 * x + 0.5 * Z[:200]), covariates={"x": x.tolist()})


def test_the_remedy_for_a_refusal_runs_in_the_same_directory():
    data = {"values": np.round(E[0]).tolist()}
    config = {"model": LIFE, "data": data, "fit": ["m"], "seed": 1}
    with pytest.raises(InputError, match="rounded: 1"):
        glrsim.run(config, out="run", jobs=1)
    result = glrsim.run(config | {"data": data | {"rounded": 1}}, out="run", jobs=1)
    assert result.summary["estimate"][0] == pytest.approx(E[0].mean(), abs=0.05)


def test_the_grid_is_judged_without_writing_out_substeps():
    model = SERIES | {"substeps": 20, "state": {"y": {"initial": 0, "next": "m * y + s * z"}}, "output": "y"}
    values = np.round(30 * Z[:40]).tolist()
    assert "Kalman" in glrsim.explain({"model": model, "data": {"values": values}, "fit": ["s"]})
