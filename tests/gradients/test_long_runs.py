"""Paths that end at a stop or in a steady state, against closed forms and integral equations."""

from math import exp

import numpy as np
import pytest
from gradients.cases import Phi, build, phi, tables
from scipy import signal, special

import glrsim
from glrsim.gradients.options import Auto, SensitivitySettings
from glrsim.gradients.paths import long_walk
from glrsim.gradients.paths.warm_up import settle
from glrsim.numerics.common_numbers import CommonSample
from glrsim.optimization.path_response import PathResponse
from glrsim.optimization.response import Statistic
from glrsim.settings import validate
from glrsim.streams import Stream

QUEUE = {
    "parameters": {"arrival": 0.6},
    "inputs": {"gap": "exponential(rate=arrival)", "work": "uniform(0, 2)"},
    "initial": 40,
    "output": "max(0, previous - gap) + work",
}
WALK = {
    "parameters": {"drift": 0.3, "top": 2},
    "inputs": {"e": "normal(mean=drift)"},
    "state": {"x": {"initial": 0, "next": "x + e"}},
    "output": "x",
}
RENEWAL = {**WALK, "parameters": {"rate": 2, "top": 3}, "inputs": {"e": "exponential(rate=rate)"}}


@pytest.fixture(autouse=True)
def short_pilots(monkeypatch):
    monkeypatch.setattr(long_walk, "_REACH", 1 << 18)


def config(model, estimator=None, **keys):
    return {"task": "sensitivity", "model": model, "estimator": estimator or {"samples": 50_000}, **keys}


def at(model, **values):
    return {**model, "parameters": model["parameters"] | values}


def with_gradient(function, *values):
    shifts = 1e-5 * np.eye(len(values))
    return [function(*values), *((function(*values + h) - function(*values - h)) / 2e-5 for h in shifts)]


def assert_near(summary, exact, cap):
    """`cap` bounds each standard error, as a share of the exact value or of 1."""
    np.testing.assert_array_less(summary["std_error"], cap * np.maximum(np.abs(exact), 1))
    np.testing.assert_array_less(abs(summary["estimate"] - exact), 4.5 * summary["std_error"] + 1e-9)


def system_time(arrival):
    """Pollaczek and Khinchine, for a service time with mean 1 and second moment 4/3."""
    return 1 + arrival * (4 / 3) / (2 * (1 - arrival))


def steps_between(drift, top, bottom=-1.0):
    """Nyström's method for L(x) = 1 + ∫ L(y) φ(y − x − drift) dy."""
    nodes, weights = special.roots_legendre(40)
    y, weights = bottom + (top - bottom) * (nodes + 1) / 2, weights * (top - bottom) / 2
    lengths = np.linalg.solve(np.eye(40) - phi(y - y[:, None] - drift) * weights, np.ones(40))
    return 1 + (phi(y - drift) * weights) @ lengths


def test_a_queue_forgets_a_far_start():
    measure = {"time": {"steady": "output"}, "busy": {"steady": "previous > gap"}}
    summary = tables(config(QUEUE, {"name": "conditional", "samples": 500_000}, measure=measure))["summary"]
    assert_near(summary, [*with_gradient(system_time, 0.6), 0.6, 1], 0.015)
    assert summary["measure"].tolist() == ["time", "time", "busy", "busy"]
    assert (abs(summary["samples"] - 500_000) <= summary["window"]).all()


def test_a_reorder_point_moves_the_steady_cost():
    def cost(s, big):
        """Exponential demand: after ordering, the level is `big` or else uniform above `s`."""
        return (5 + big + (big**2 - s**2) / 2) / (1 + big - s) - 1

    model = {
        "parameters": {"s": 1, "big": 3},
        "inputs": {"demand": "exponential()"},
        "state": {"x": {"initial": "big", "next": "if(x < s, big, x) - demand"}},
        "output": "x + 5 * (x < s)",
    }
    given = config(model, {"name": "conditional", "samples": 300_000}, measure={"steady": "output"})
    assert_near(tables(given)["summary"], with_gradient(cost, 1.0, 3.0), 0.01)


def test_a_season_averages_out():
    model = {
        "parameters": {"a": 0.5},
        "inputs": {"e": "normal()"},
        "initial": 0,
        "output": "a * previous + 1 + 30 * sin(2 * pi * time / 52) + e",
    }
    assert_near(tables(config(model, measure={"steady": "output"}))["summary"], [2, 4], 0.01)


def test_a_python_measure_has_a_steady_state():
    model = {
        "parameters": {"m": 0.2},
        "inputs": {"e": "normal(m)"},
        "initial": 5,
        "output": "previous / 2 + e",
    }
    given = config(model, {"name": "lr", "samples": 200_000}, measure={"steady": lambda output: output > 0})
    exact = with_gradient(lambda m: Phi(2 * m * 0.75**0.5), 0.2)
    assert_near(tables(given)["summary"], exact, 0.02)


@pytest.mark.parametrize(("estimator", "cap"), [("conditional", 0.05), ("glr", 0.05), ("fd", 0.15)])
def test_a_first_passage_solves_its_integral_equation(estimator, cap):
    given = config(
        WALK, {"name": estimator, "samples": 100_000}, measure={"first_passage": "x > top or x < -1"}
    )
    if estimator == "glr":  # one input cannot hold one barrier still while the other moves
        given["wrt"] = ["drift"]
    summary = tables(given)["summary"]
    assert_near(summary, with_gradient(steps_between, 0.3, 2.0)[: len(summary)], cap)


def test_measures_of_a_stopped_path_obey_wald():
    measure = {"count": {"total": 1}, "end": {"final": "x"}, "level": {"mean": "top"}}
    estimator = {"name": "lr", "baseline": True, "samples": 1 << 16, "sampler": "sobol"}
    summary = tables(config(RENEWAL, estimator, until="x > top", measure=measure, wrt="rate"))["summary"]
    assert_near(summary, [7, 3, 3.5, -0.25, 3, 0], 0.02)


def test_a_horizon_ends_the_paths_that_are_left():
    def capped(rate, top):
        return sum(special.gammainc(k, rate * top) if k else 1 for k in range(6))

    given = config(RENEWAL, horizon=6, measure={"first_passage": "x > top"})
    assert_near(tables(given)["summary"], with_gradient(capped, 2.0, 3.0), 0.02)


def test_what_follows_the_stop_may_be_undefined():
    def total(top):
        """The first step, and then a Poisson number from uniform places."""
        return top**1.5 + 2 * top**2.5 / 2.5

    given = config(RENEWAL, until="x > top", measure={"total": "sqrt(top - (x - e))^3"}, wrt="top")
    assert_near(tables(given)["summary"], with_gradient(total, 3.0), 0.01)


@pytest.mark.parametrize(
    ("model", "measure", "message"),
    [
        (at(QUEUE, arrival=1.1), {"steady": "output"}, "no steady state.*'previous' kept growing"),
        (at(QUEUE, arrival=1.1), {"steady": "output > 5"}, "no steady state"),
        (at(QUEUE, arrival=1), {"steady": "previous > gap"}, "no steady state"),
        (at(WALK, drift=0), {"steady": "output"}, "no steady state.*'x' kept growing"),
        (at(WALK, drift=0), {"first_passage": "x > top"}, "mean stopping time is infinite"),
        (at(WALK, drift=-0.2), {"first_passage": "x > top"}, "may never stop"),
        (at(WALK, drift=-0.2), {"first_passage": "sqrt(x + 9) > 9"}, "become undefined"),
    ],
)
def test_a_run_without_an_end_is_refused(model, measure, message):
    with pytest.raises(glrsim.InputError, match=message) as error:
        build(config(model, measure=measure))
    assert error.value.key == ("measure", *measure)


def test_a_queue_whose_work_has_no_variance_has_no_mean_wait():
    model = {
        **QUEUE,
        "inputs": {"gap": "exponential(rate=arrival / 2)", "work": "pareto(shape=1.7, scale=0.5)"},
    }
    with pytest.raises(glrsim.InputError, match="long-run mean is infinite"):
        build(config(model | {"initial": 0}, {"name": "ipa"}, measure={"steady": "output"}))


def test_no_path_is_cut_off_in_silence():
    model = {
        "parameters": {"p": 0.5},
        "inputs": {"u": "uniform()"},
        "state": {"luck": {"initial": "uniform()", "next": "luck"}},
        "output": "u < p and luck > 2e-6",
    }
    given = config(model, {"name": "fd", "step": 0.01, "samples": 4e6}, measure={"first_passage": "output"})
    with pytest.raises(glrsim.RunError, match="had not stopped"):
        glrsim.run({**given, "seed": 1}, jobs=1)


@pytest.mark.parametrize(
    ("keys", "key", "message"),
    [
        ({"measure": {"steady": "output"}, "horizon": 5}, ("horizon",), "no end"),
        ({"measure": {"a": {"steady": "x"}, "b": {"total": "x"}}}, ("measure", "a", "steady"), "another run"),
        ({"measure": {"a": {"totl": "x"}}}, ("measure", "a", "totl"), "Did you mean 'total'"),
        ({"measure": {"total": "x"}, "until": "y > 1"}, ("until",), "unknown name 'y'"),
        ({"measure": {"total": "x"}, "until": "1 > 2"}, ("until",), "never holds"),
    ],
)
def test_bad_keys_are_named(keys, key, message):
    with pytest.raises(glrsim.InputError, match=message) as error:
        build(config(WALK, **keys))
    assert error.value.key == key


def test_a_response_lengthens_its_warm_up_with_the_load():
    settings = validate(SensitivitySettings, config(at(QUEUE, arrival=0.2) | {"initial": 0}))
    response = PathResponse(
        settings, [Statistic("mean", {"steady": "output"})], ["arrival"], Auto(name="auto")
    )
    sample = CommonSample(16, 128, Stream(1))
    found = response.estimate(np.array([0.85]), sample)[:, 0]
    error = found.std(0, ddof=1) / 4
    assert (error < [0.1, 1.5]).all()
    assert (abs(found.mean(0) - with_gradient(system_time, 0.85)) < 4.5 * error).all()
    nearby = response.estimate(np.array([0.85 + 1e-7]), sample)[:, 0]
    np.testing.assert_allclose((nearby - found)[:, 0] / 1e-7, found[:, 1], rtol=1e-3)
    with pytest.raises(glrsim.RunError, match="no steady state"):
        response.estimate(np.array([1.2]), sample)


def test_a_response_takes_a_function_of_the_whole_measure():
    settings = validate(SensitivitySettings, config(RENEWAL))
    statistic = Statistic("mean", {"first_passage": "x > top"}, outer="measure < 1.5")
    response = PathResponse(settings, [statistic], ["top"], Auto(name="auto"))
    found = response.estimate(np.array([2, 0.5]), CommonSample(16, 1024, Stream(1)))[:, 0]
    np.testing.assert_allclose(found.mean(0), [exp(-1), -2 * exp(-1)], atol=0.02)


def test_batch_means_tell_memory_from_drift():
    noise = np.random.default_rng(1).normal(size=(32, 256))
    assert settle(noise + 5 * np.sin(np.arange(256))) == 1
    assert settle(signal.lfilter([1], [1, -0.3], noise)) in (2, 4)
    assert settle(noise.cumsum(1)) is None
    assert settle(noise + np.linspace(0, 1, 256)) is None


def test_a_far_horizon_is_compiled_and_gives_the_exact_slope():
    """The mean square of a walk after n steps is n + (n drift)²."""
    keys = {"horizon": 100, "measure": {"final": "x^2"}, "wrt": ["drift"]}
    found = glrsim.run(config(WALK, {"name": "ipa", "samples": 40_000}, **keys), jobs=1).summary
    assert (found["std_error"] < [4, 12]).all()
    assert (abs(found["estimate"] - [1000, 6000]) < 4 * found["std_error"]).all()
