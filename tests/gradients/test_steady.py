"""Steady states, against Erlang's and Pollaczek and Khinchine's formulas and renewal theory."""

import math

import numpy as np
import pytest
from estimator_rows import assert_rows, result_of, slope

import glrsim

STATE = {"steady": "state"}
LR = {"name": "lr", "samples": 1e6}


def queue(arrival, rate="service", **more):
    moves = [{"to": "state + 1", "rate": "arrival"}, {"to": "state - 1", "rate": rate, "when": "state > 0"}]
    parameters = {"arrival": arrival, "service": 1}
    return {
        "kind": "ctmc",
        "parameters": parameters,
        "states": {"from": 0},
        "transitions": moves,
        "initial": 0,
    } | more


def single_server(arrival, clock="gamma(shape=2, scale=work / 2)"):
    return {
        "kind": "gsmp",
        "parameters": {"arrival": arrival, "work": 1},
        "states": {"from": 0},
        "events": {
            "in": {"clock": "exponential(rate=arrival)"},
            "out": {"clock": clock, "when": "state > 0"},
        },
        "transitions": [{"event": "in", "to": "state + 1"}, {"event": "out", "to": "state - 1"}],
        "initial": 0,
    }


def tandem(second):
    moves = [
        {"to": {"x": "x + 1"}, "rate": "arrival"},
        {"to": {"x": "x - 1", "y": "y + 1"}, "rate": 1, "when": "x > 0"},
        {"to": {"y": "y - 1"}, "rate": second, "when": "y > 0"},
    ]
    states = {"x": {"from": 0}, "y": {"from": 0}}
    return {"kind": "ctmc", "parameters": {"arrival": 0.4}, "states": states, "transitions": moves}


@pytest.mark.parametrize("load", [0.5, 0.99])
def test_an_open_queue_is_exact_with_two_orders_and_a_far_tail(load):
    measures = {"present": STATE, "long": {"steady": "state > 100"}}
    result = result_of("sensitivity", queue(load), measure=measures, wrt="arrival", order=2)
    assert result.summary["measure"].tolist() == ["present"] * 3 + ["long"] * 3
    present = [load / (1 - load), (1 - load) ** -2, 2 * (1 - load) ** -3]
    long = [load**101, 101 * load**100, 10100 * load**99]
    assert result.summary["estimate"].to_numpy() == pytest.approx(present + long, rel=1e-5, abs=0)


def test_many_servers_follow_erlang_c_although_short_ranges_look_overloaded():
    def waiting(load):
        blocked = 1.0
        for servers in range(1, 501):
            blocked = load * blocked / (servers + load * blocked)
        return blocked / (1 - load / 500 * (1 - blocked))

    model, measure = queue(480, "service * min(state, 500)"), {"steady": "state >= 500"}
    exact = {("mean", ""): waiting(480), ("derivative", "arrival"): slope(waiting, 480)}
    assert_rows(result_of("sensitivity", model, measure=measure), exact)


def test_a_network_has_jacksons_product_form_and_needs_no_initial_state():
    result = result_of("sensitivity", tandem(0.8), measure={"steady": "x * y"})
    assert_rows(result, {("mean", ""): 2 / 3, ("derivative", "arrival"): 1 / 0.36 + 2 / 3 * 0.8 / 0.16})


def test_a_periodic_dtmc_with_a_transient_start():
    moves = [{"from": 0, "to": 1}, {"from": [2, 3], "to": 1}]
    moves += [{"from": 1, "to": 2, "probability": "p"}, {"from": 1, "to": 3, "probability": "1 - p"}]
    model = {
        "kind": "dtmc",
        "parameters": {"p": 0.3},
        "states": [0, 1, 2, 3],
        "transitions": moves,
        "initial": 0,
    }
    result = result_of("sensitivity", model, measure={"steady": "p * state"}, estimator=["exact", LR])
    assert_rows(result, {("mean", ""): 0.3 * 1.85, ("derivative", "p"): 1.7})


def test_a_semi_markov_process_needs_only_its_means():
    model = {
        "kind": "semi_markov",
        "parameters": {"life": 3, "repair": 0.5},
        "states": ["up", "down"],
        "transitions": [{"from": "up", "to": "down"}, {"from": "down", "to": "up"}],
        "holding": {"up": "weibull(shape=4, scale=life)", "down": "repair"},
        "initial": "up",
    }
    up, keys = 3 * math.gamma(1.25), {"measure": {"steady": "state == up"}}
    exact = {("mean", ""): up / (up + 0.5), ("derivative", "life"): up / 3 * 0.5 / (up + 0.5) ** 2}
    assert_rows(result_of("sensitivity", model, estimator=LR, **keys), exact)
    assert_rows(
        result_of("sensitivity", model, **keys), exact | {("derivative", "repair"): -up / (up + 0.5) ** 2}
    )


def test_exponential_clocks_are_solved_and_others_simulated():
    result = result_of("sensitivity", single_server(0.5, "exponential(mean=work)"), measure=STATE)
    assert_rows(result, {("mean", ""): 1, ("derivative", "work"): 2}, cap=0)
    estimators = [{"samples": 1e6}, {"name": "fd", "step": 0.05, "samples": 5e5}]
    result = result_of("sensitivity", single_server(0.5), measure=STATE, wrt="work", estimator=estimators)
    assert_rows(result, {("mean", ""): 0.875, ("derivative", "work"): 1.625})


def test_long_runs_give_second_derivatives_and_meet_a_target():
    keys = {"measure": {"steady": "(state == 0) * arrival"}, "wrt": "arrival"}
    result = result_of("sensitivity", queue(0.2), order=2, estimator={"name": "lr", "samples": 2e6}, **keys)
    assert_rows(result, {("derivative", "arrival"): 0.6, ("second_derivative", "arrival"): -2}, cap=0.1)
    result = result_of("sensitivity", queue(0.2), estimator={"name": "lr", "target_error": 0.002}, **keys)
    assert_rows(result, {("derivative", "arrival"): 0.6}, cap=0.002 / 0.6)


def test_a_far_start_leaves_no_bias():
    result = result_of("sensitivity", queue(0.5, initial=3000), measure=STATE, wrt=[], estimator=LR)
    assert_rows(result, {("mean", ""): 1})


def test_rates_that_alternate_are_no_overload():
    result = result_of("sensitivity", queue(1, "if(state % 2 == 0, 0.5, 6)"), measure=STATE, wrt=[])
    assert_rows(result, {("mean", ""): 8 / 7})


def two_ways(*more):
    moves = [(0, 1, 1), (0, 3, 1), (1, 2, 1), (2, 1, 1), (3, 4, 1), (4, 3, 1), *more]
    transitions = [{"from": a, "to": b, "rate": rate} for a, b, rate in moves]
    return {"kind": "ctmc", "states": list(range(5)), "transitions": transitions, "initial": 0}


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (queue(1.01), {}, "'state' grows without bound"),
        (queue(1), {}, "'state' grows without bound"),
        (queue(0.5, "if(state < 60, service, 0.4)"), {}, "grows without bound"),
        (tandem(0.3), {"measure": {"steady": "x"}}, "'y' grows without bound"),
        (single_server(1.2), {}, "grows without bound"),
        (queue(0.5), {"measure": {"steady": "3^state"}}, "mean seems infinite"),
        (two_ways() | {"transitions": two_ways()["transitions"][:2]}, {}, "absorbed in state 1, 3"),
        (two_ways(), {}, "2 closed classes"),
        (queue(0.5, "1 + time"), {}, "changes with 'time'"),
        (queue(0.5), {"horizon": 10}, "over all time"),
        (single_server(0.5), {"estimator": "exact"}, "a clock remembers"),
    ],
)
def test_what_has_no_steady_state_is_reported(model, keys, message):
    with pytest.raises(glrsim.InputError, match=message):
        glrsim.explain({"task": "sensitivity", "model": model, "measure": STATE} | keys)


def test_parts_that_hardly_ever_meet_get_their_shares():
    result = result_of("sensitivity", two_ways((2, 3, 1e-20), (4, 1, 2e-20)), measure=STATE)
    assert result.summary["estimate"].item() == pytest.approx(1.5 * 2 / 3 + 3.5 / 3)


def test_the_steady_law_is_geometric():
    keys = {"at": [0, 2, 2.5], "quantiles": 0.9, "shortfalls": 0.9, "wrt": "arrival"}
    result = result_of("distribution", queue(0.5), measure=STATE, estimator=["auto", LR], **keys)
    exact = {("cdf", ""): [0.5, 0.875, 0.875], ("mass", ""): [0.5, 0.125], ("quantile", ""): 3}
    exact |= {("cdf_derivative", "arrival"): [-1, -0.75, -0.75], ("shortfall", ""): 3 + 0.125 / 0.1}
    exact["shortfall_derivative", "arrival"] = slope(lambda load: load**4 / (1 - load) / 0.1, 0.5)
    assert_rows(result, exact, cap=0.07)


def test_a_vector_is_indexed_by_the_state():
    moves = [{"to": "if(state == 3, 1, state + 1)", "rate": "rate[state]"}]
    model = {"kind": "ctmc", "parameters": {"rate": [1, 2, 4]}, "states": [1, 2, 3], "transitions": moves}
    result = result_of("sensitivity", model, measure={"steady": "state == 1"}, wrt="rate")
    assert result.summary["parameter"].tolist()[1:] == ["rate[1]", "rate[2]", "rate[3]"]
    assert result.summary["estimate"].to_numpy() == pytest.approx(np.array([28, -12, 4, 1]) / 49)
    with pytest.raises(glrsim.InputError, match="not a finite number in state 1"):
        result_of("sensitivity", model, measure={"steady": "rate[state - 1]"})
