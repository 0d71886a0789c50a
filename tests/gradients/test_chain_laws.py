"""The laws of a chain's measures, named measures and second derivatives, against closed forms and expm."""

import numpy as np
import pytest
from estimator_rows import assert_rows, result_of, slope, tail_measures
from scipy import linalg, stats

import glrsim

LR = {"name": "lr", "samples": 1e5}
BIRTHS = {
    "kind": "ctmc",
    "parameters": {"rate": 2},
    "states": {"from": 0},
    "transitions": [{"to": "state + 1", "rate": "rate"}],
    "initial": 0,
}
THIRD = {"first_passage": "state == 3"}


def transient(arrival, service=0.7, stop=5):
    moves = np.diag([arrival] * 4, 1) + np.diag([service] * 4, -1)
    moves[stop:] = 0
    return linalg.expm(3 * (moves - np.diag(moves.sum(1))))[0]


@pytest.mark.parametrize("stop", [2, 5])
def test_the_last_state_follows_the_matrix_exponential(queue, stop):
    keys = {"horizon": 3, "measure": {"final": "state"}, "at": [0, 1], "shortfalls": 0.6, "wrt": "arrival"}
    keys |= {"until": "state == 2"} if stop == 2 else {}

    def shortfall(arrival):
        return tail_measures(np.arange(5), transient(arrival, stop=stop), 0.6)[1]

    exact = {("mass", ""): transient(0.4, stop=stop)[:2], ("shortfall", ""): shortfall(0.4)}
    exact["mass_derivative", "arrival"] = slope(lambda x: transient(x, stop=stop)[:2], 0.4)
    exact["shortfall_derivative", "arrival"] = slope(shortfall, 0.4)
    assert_rows(result_of("distribution", queue, estimator=["exact", LR], **keys), exact)


def test_an_open_range_is_cut_where_no_path_reaches():
    result = result_of("distribution", BIRTHS, horizon=50, measure={"final": "state"}, at=[60, 100, 130])
    assert_rows(result, {("cdf", ""): stats.poisson(100).cdf([60, 100, 130])}, cap=0)


def test_the_exit_law_is_the_gamblers_ruin(queue):
    keys = {"until": "state == 0 or state == 4", "measure": {"final": "state"}, "at": 4, "wrt": "arrival"}

    def wins(arrival):
        return (1 - 0.7 / arrival) / (1 - (0.7 / arrival) ** 4)

    result = result_of("distribution", queue | {"initial": 1}, **keys)
    assert_rows(result, {("mass", ""): wins(0.4), ("mass_derivative", "arrival"): slope(wins, 0.4)}, cap=0)


def test_a_passage_time_is_erlang():
    law, at = stats.gamma(3, scale=0.5), np.array([2.0, 0.7])
    quantile = law.ppf(0.9)
    shortfall = 1.5 * stats.gamma(4, scale=0.5).sf(quantile) / 0.1
    exact = {("cdf", ""): law.cdf(at), ("density", ""): law.pdf(at), ("quantile", ""): quantile}
    exact |= {
        ("cdf_derivative", "rate"): at * law.pdf(at) / 2,
        ("quantile_derivative", "rate"): -quantile / 2,
    }
    exact |= {("shortfall", ""): shortfall, ("shortfall_derivative", "rate"): -shortfall / 2}
    keys = {"measure": THIRD, "at": at.tolist(), "quantiles": 0.9, "shortfalls": 0.9, "wrt": "rate"}
    estimators = ["auto", LR, {"name": "fd", "samples": 1e5}]
    assert_rows(result_of("distribution", BIRTHS, estimator=estimators, **keys), exact, cap=0.04)


def test_a_horizon_is_an_atom_of_a_passage_with_a_changing_rate():
    model = BIRTHS | {"transitions": [{"to": "state + 1", "rate": "rate * time"}]}
    keys = {"measure": {"first_passage": "state == 1"}, "horizon": 1, "at": [0.5, 1], "quantiles": [0.5, 0.9]}
    exact = {
        ("cdf", ""): [1 - np.exp(-0.25), 1],
        ("mass", ""): np.exp(-1),
        ("quantile", ""): [np.log(2) ** 0.5, 1],
    }
    assert_rows(result_of("distribution", model, estimator="exact", **keys), exact, cap=0)


def test_a_dtmc_passage_is_negative_binomial():
    moves = [{"to": "state + 1", "probability": "p"}, {"to": "state", "probability": "1 - p"}]
    model, steps = BIRTHS | {"kind": "dtmc", "parameters": {"p": 0.3}, "transitions": moves}, np.arange(400)

    def tail(p):
        return tail_measures(steps, stats.nbinom(3, p, loc=3).pmf(steps), 0.9)

    exact = {
        ("mass", ""): stats.nbinom(3, 0.3).pmf(4),
        ("quantile", ""): tail(0.3)[0],
        ("shortfall", ""): tail(0.3)[1],
    }
    exact["shortfall_derivative", "p"] = slope(tail, 0.3, 1e-5)[1]
    result = result_of(
        "distribution", model, measure=THIRD, at=[7, 7.5], quantiles=0.9, shortfalls=0.9, wrt="p"
    )
    assert_rows(result, exact, cap=0)


def test_an_integral_is_simulated():
    keys = {"horizon": 1, "measure": {"integral": "rate * (state == 0)"}, "at": 1, "wrt": "rate"}
    result = result_of("distribution", BIRTHS, quantiles=[0.5, 0.95], estimator={"samples": 2e5}, **keys)
    exact = {
        ("density", ""): np.exp(-1),
        ("quantile", ""): [np.log(2), 2],
        ("quantile_derivative", "rate"): [0, 1],
    }
    assert_rows(result, exact)
    with pytest.raises(glrsim.NotApplicableError, match="more of the path than its last state"):
        result_of("distribution", BIRTHS, estimator="exact", **keys)


def test_named_measures_have_mixed_second_derivatives(queue):
    def means(arrival, service):
        return transient(arrival, service) @ np.array([np.arange(5), np.arange(5) == 0]).T

    measures = {"present": {"final": "state"}, "idle": {"final": "state == 0"}}
    result = result_of("sensitivity", queue, horizon=3, measure=measures, order=2, estimator=["exact", LR])
    mixed = slope(lambda a: slope(lambda s: means(a, s), 0.7, 1e-3), 0.4, 1e-3)
    exact = {("mean", ""): means(0.4, 0.7), ("second_derivative", "arrival, service"): mixed}
    assert_rows(result, exact, cap=0.08, digits=1e-5)
