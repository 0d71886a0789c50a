"""Optima, their errors and their shadow prices, against closed forms."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
from optimization.decisions import NEWSVENDOR, PLANE, QUICK, assert_near, rows, solved
from scipy import optimize, stats
from support import said

import glrsim
from glrsim.optimization.path_response import PathResponse
from glrsim.tasks.registry import make_task

BEST_ORDER = 10 * np.log(9 / 4)
SPREAD = {
    "parameters": {"w": 0.9},
    "inputs": {"a": "normal(mean=1, sd=2)", "b": "normal(mean=1.5, sd=1)"},
    "output": "w * a + (1 - w) * b",
}


def test_a_smooth_sample_gives_the_newsvendors_order_with_figures():
    config = {"task": "optimize", "model": NEWSVENDOR, "maximize": "mean(output)", "over": "order", "seed": 1}
    result = glrsim.run(config | {"estimator": QUICK}, "out", jobs=1)
    assert_near(result, "optimum", BEST_ORDER, 0.01)
    assert_near(result, "objective", 50 - 4 * BEST_ORDER, 0.01)
    assert result.warnings == []
    cut = glrsim.load("out").tables["slices"]
    exact = 90 * (1 - np.exp(-cut["value"] / 10)) - 4 * cut["value"]
    assert (abs(cut["estimate"] - exact) <= 4.5 * cut["std_error"]).all()
    assert {path.name for path in Path("out/figures").glob("*.png")} == {"slices.png", "trajectories.png"}
    assert "SLSQP" in glrsim.explain(config)


def test_a_chance_constraint_is_met_across_its_jump_at_its_price():
    result = solved(NEWSVENDOR, "order", minimize="3 * order", subject_to="0.02 >= mean(demand > order)")
    assert_near(result, "optimum", -10 * np.log(0.02), 0.2)
    assert_near(result, "objective", -30 * np.log(0.02), 0.6)
    assert_near(result, "constraint", 0.02, 4e-4)
    assert_near(result, "shadow_price", -30 / 0.02, 30)
    assert rows(result, "constraint")[["at", "binding"]].to_numpy().tolist() == [[0.02, True]]


def test_an_objective_that_jumps_finds_a_narrow_optimum_far_from_zero():
    model = {"parameters": {"aim": 998}, "inputs": {"z": "normal()"}, "output": "999 < aim + z < 1002"}
    result = solved(model, {"aim": {"bounds": [990, 1010]}}, maximize="mean(output)")
    assert_near(result, "optimum", 1000.5, 0.02)
    assert_near(result, "objective", 2 * stats.norm.cdf(1.5) - 1, 1e-3)


@pytest.mark.parametrize(
    ("kind", "factor"),
    [("quantile", stats.norm.ppf(0.9)), ("shortfall", stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1)],
)
def test_a_quantile_or_a_shortfall_is_minimised(kind, factor):
    exact = optimize.minimize_scalar(lambda w: 1.5 - w / 2 + factor * np.hypot(2 * w, 1 - w))
    result = solved(SPREAD, {"w": {"bounds": [0, 1]}}, minimize=f"{kind}(output, 0.9)")
    assert_near(result, "optimum", exact.x, 0.01)
    assert_near(result, "objective", exact.fun, 0.02)


def test_vectors_meet_an_equality_and_only_binding_constraints_have_a_price():
    model = {
        "parameters": {"m": [1, 1, 1]},
        "inputs": {"t": "exponential(mean=m)"},
        "output": "sum([1, 2, 4] * t^2)",
    }
    result = solved(model, "m", minimize="mean(output)", subject_to=["mean(m) == 7 / 3", "m <= 5"])
    assert list(rows(result, "optimum")["parameter"]) == ["m[1]", "m[2]", "m[3]"]
    assert_near(result, "optimum", [4, 2, 1], 0.02)
    assert_near(result, "shadow_price", [48, 0, 0, 0], 0.3)


def test_a_formula_of_means_has_its_error_by_the_delta_method():
    result = solved(SPREAD, "w", minimize="sqrt(mean(output^2) - mean(output)^2)")
    assert_near(result, "optimum", 0.2, 0.002)
    assert_near(result, "objective", np.sqrt(0.8), 0.005)


def test_a_steady_queue_gets_its_rate_beside_unstable_ones():
    model = {
        "parameters": {"rate": 4},
        "inputs": {"gap": "exponential(rate=1)", "work": "exponential(rate=rate)"},
        "initial": 0,
        "output": "max(0, previous - gap) + work",
    }
    few = {"name": "auto", "samples": 256}
    over = {"rate": {"bounds": [0.5, 9]}}
    result = solved(model, over, minimize="mean(output) + rate", estimator=few, sa={"starts": [4, 0.9]})
    assert_near(result, "optimum", 2, 0.03)
    assert_near(result, "objective", 3, 0.03)


def test_a_quantile_of_a_whole_path_is_constrained():
    model = {"parameters": {"rate": 1}, "inputs": {"work": "exponential(rate=rate)"}, "output": "work"}
    keys = {"horizon": 3, "measure": {"total": "output"}, "subject_to": ["quantile(measure, 0.9) <= 2"]}
    result = solved(model, "rate", minimize="rate", **keys)
    assert_near(result, "optimum", stats.gamma.ppf(0.9, 3) / 2, 0.02)


def test_a_kink_is_found_where_demand_is_a_count():
    model = NEWSVENDOR | {"inputs": {"demand": "poisson(mean=size)"}}
    best = rows(solved(model, "order", maximize="mean(output)"), "optimum").iloc[0]
    assert best["estimate"] == pytest.approx(stats.poisson.ppf(5 / 9, 10), abs=1e-3)
    assert best["converged"]


def test_whole_numbers_are_searched_beside_a_continuous_decision():
    over = {"x": {}, "y": {"start": 40, "integer": True}}
    result = solved(PLANE, over, minimize="mean(output) + (x - y - 7.3)^2")
    assert_near(result, "optimum", [3.65, -2], 0.002)


def test_whole_numbers_follow_a_constraint():
    model = PLANE | {"output": "exp(z / 4) * (4 / x + 9 / y)"}
    over = {name: {"bounds": [1, 60], "start": 30, "integer": True} for name in "xy"}
    result = solved(model, over, minimize="2 * x + 3 * y", subject_to="mean(output) <= 1.3")
    pairs = itertools.product(range(1, 61), repeat=2)
    least = min(2 * x + 3 * y for x, y in pairs if np.exp(1 / 32) * (4 / x + 9 / y) <= 1.3)
    assert rows(result, "objective")["estimate"].item() == least
    assert rows(result, "shadow_price").empty


def test_a_number_of_trials_is_taken_for_a_count():
    model = {"parameters": {"sold": 10}, "inputs": {"came": "binomial(n=sold, p=0.8)"}, "output": "came"}
    result = solved(
        model, {"sold": {"bounds": [5, 30]}}, maximize="sold", subject_to="mean(output > 15) <= 0.1"
    )
    assert_near(result, "optimum", max(n for n in range(30) if stats.binom.sf(15, n, 0.8) <= 0.1), 0)


def test_robbins_monro_says_how_far_off_it_ends():
    keys = {"maximize": "mean(output)", "estimator": {"name": "auto", "samples": 512}}
    good = solved(NEWSVENDOR, "order", sa={"method": "robbins_monro", "gain": 4, "iterations": 40}, **keys)
    assert_near(good, "optimum", BEST_ORDER, 0.1)
    assert good.trajectories["iteration"].max() == 40
    slow = solved(NEWSVENDOR, "order", sa={"method": "robbins_monro", "gain": 0.1, "iterations": 5}, **keys)
    assert "Raise the gain" in said(slow)
    assert not slow.summary["converged"].any()


@pytest.mark.parametrize(
    "goals",
    [
        {"maximize": "mean(output)", "budget": 999},
        {
            "maximize": "mean(output)",
            "budget": 3000,
            "sa": {"method": "robbins_monro", "gain": 4},
            "estimator": "auto",
        },
        {"minimize": "order", "subject_to": "quantile(demand - order, 0.5) <= 1", "budget": 20_000},
    ],
)
def test_the_budget_holds(goals, monkeypatch):
    counted, estimate = [], PathResponse.estimate

    def counting(self, values, sample):
        counted.append(sample.paths * self.passes * (sample.stream.path[0] == "unit"))
        return estimate(self, values, sample)

    monkeypatch.setattr(PathResponse, "estimate", counting)
    result = solved(NEWSVENDOR, "order", **goals)
    assert result.summary["paths"][0] == sum(counted) <= goals["budget"]
    exact = BEST_ORDER if "maximize" in goals else 10 * np.log(2) - 1
    assert_near(result, "optimum", exact, 2)


def test_the_errors_match_the_spread_of_replications_and_the_objective_is_not_flattered():
    random = {"name": "auto", "sampler": "random", "samples": 256}
    result = solved(
        PLANE, ["x", "y"], minimize="mean(output)", estimator=random, replications=25, sa={"starts": 1}
    )
    runs = result.replications
    scores = (runs["estimate"] - runs["parameter"].map({"x": 2, "y": 0}).fillna(2)) / runs["std_error"]
    assert 0.7 < np.sqrt(np.square(scores).mean()) < 1.4
    assert_near(result, "optimum", [2, 0], 0.02)
    assert_near(result, "objective", 2, 0.05)


def test_a_sweep_resumes_with_more_replications_and_its_task_is_pickled(monkeypatch):
    monkeypatch.setattr("glrsim.api.running.draw_report", lambda directory: [])
    config = {
        "task": "optimize",
        "model": NEWSVENDOR,
        "maximize": "mean(output)",
        "over": "order",
        "budget": 2000,
    }
    swept = config | {"sweep": {"model.parameters.size": [10, 20]}, "seed": 1}
    first = glrsim.run(swept, "out", jobs=1)
    assert_near(first, "optimum", [BEST_ORDER, 2 * BEST_ORDER], 0.5)
    more = glrsim.run(swept | {"replications": 2}, "out", jobs=1).replications
    assert list(more.query("replication == 1")["seconds"]) == list(first.replications["seconds"])
    assert pickle.loads(pickle.dumps(make_task(config, Path()))).units()


def test_a_fits_uncertainty_reaches_the_decision_and_the_goals():
    data = np.random.default_rng(3).exponential(10, 100)
    fit = glrsim.fit(NEWSVENDOR | {"output": "demand"}, data, "size", seed=1)
    error, keys = data.mean() / 10, {"parameters_from": fit, "estimator": QUICK, "seed": 1}
    free = glrsim.optimize(NEWSVENDOR, "order", maximize="mean(output)", **keys)
    assert_near(free, "optimum", data.mean() * np.log(9 / 4), 0.01)
    exact = error * np.array([np.log(9 / 4), 5 - 4 * np.log(9 / 4)])
    np.testing.assert_allclose(free.summary["input_error"], exact, rtol=0.05)
    held = glrsim.optimize(
        NEWSVENDOR, "order", minimize="order", subject_to="mean(demand > order) <= 0.1", **keys
    )
    exact = [error * np.log(10), error * np.log(10), 0.01 * np.log(10), error * 10]
    np.testing.assert_allclose(held.summary["input_error"], exact, rtol=0.05)


SERVERS = {
    "kind": "ctmc",
    "parameters": {"servers": 9, "rate": 1},
    "states": {"n": {"to": 12}},
    "transitions": [
        {"to": {"n": "n + 1"}, "when": "n < 12", "rate": 3},
        {"to": {"n": "n - 1"}, "when": "n > 0", "rate": "rate * min(n, servers)"},
    ],
    "initial": {"n": 0},
}


def test_a_chain_gets_its_count_of_servers_and_their_rate_exactly():
    def cost(rate, servers):
        chances = np.cumprod([1, *(3 / (rate * min(n, servers)) for n in range(1, 13))])
        return chances @ np.arange(13) / chances.sum() + servers * (0.3 + rate**2)

    fits = {c: optimize.minimize_scalar(cost, bounds=(0.2, 5), args=(c,)) for c in range(1, 11)}
    best = min(fits, key=lambda servers: fits[servers].fun)
    over = {"servers": {"bounds": [1, 10]}, "rate": {"bounds": [0.2, 5]}}
    result = solved(SERVERS, over, minimize="mean(n) + servers * (0.3 + rate^2)", estimator="auto")
    assert list(rows(result, "optimum")["estimate"]) == pytest.approx([best, fits[best].x], abs=1e-4)
    assert_near(result, "objective", fits[best].fun, 0)
    assert result.summary["paths"][0] == 0


def test_a_credit_portfolio_gets_the_dependence_at_which_a_tranche_has_its_price():
    model = {"name": "cdo", "copula": "clayton", "losses": [1, 1], "rates": [0.3, 0.3], "portfolio": None}
    model |= {"maturity": 1, "tranche": [0.5, 1]}
    priced = glrsim.run({"task": "sensitivity", "model": model | {"parameters": {"theta": 2}}}).summary
    keys = {
        "minimize": "theta",
        "subject_to": f"mean(measure) >= {priced['estimate'][0]}",
        "estimator": "auto",
    }
    result = solved(model, {"theta": {"bounds": [0.1, 5]}}, **keys)
    assert_near(result, "optimum", 2, 0)
    assert_near(result, "shadow_price", 1 / priced["estimate"][1], 0)
