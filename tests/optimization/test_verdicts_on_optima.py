"""What an optimisation says when there is no plain optimum, and when its config is wrong."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optimization.decisions import NEWSVENDOR, PLANE, assert_near, rows, solved
from scipy import special
from support import said

import glrsim
from glrsim.optimization.goals import Goals
from glrsim.optimization.options import OptimizeKeys
from glrsim.settings import validate


@pytest.mark.parametrize("constraint", ["mean(demand > order) <= 0.01", "mean(output) >= 100"])
def test_an_infeasible_problem_is_named(constraint):
    result = solved(
        NEWSVENDOR, {"order": {"bounds": [0, 20]}}, minimize="order", subject_to=constraint, sa={"starts": 2}
    )
    assert "seems infeasible" in said(result)
    assert not result.summary["converged"].any()
    assert rows(result, "optimum")["std_error"].isna().all()


@pytest.mark.parametrize(("objective", "integer"), [("1 + 1 / x", False), ("mean(z^2) - x", True)])
def test_an_unbounded_problem_has_no_estimates(objective, integer):
    result = solved(PLANE, {"x": {"bounds": [1, None], "integer": integer}}, minimize=objective)
    assert "is unbounded" in said(result)
    assert result.summary["estimate"].isna().all()


def test_a_decision_on_its_bound_is_named():
    result = solved(PLANE, {"x": {"bounds": [0, 1.5]}, "y": {}}, minimize="mean(output)")
    assert "on a bound: x = 1.5" in said(result)
    assert_near(result, "optimum", [1.5, 0], 0.002)


@pytest.mark.parametrize(
    ("objective", "flat"), [("mean((x - z)^2)", ["y"]), ("mean(exp(z) * (x + 2 * y - 5)^2)", ["x", "y"])]
)
def test_a_flat_objective_gives_no_errors_for_what_it_leaves_open(objective, flat):
    result = solved(PLANE, ["x", "y"], minimize=objective)
    assert f"flat in {', '.join(flat)}:" in said(result)
    assert list(rows(result, "optimum").query("std_error.isna()")["parameter"]) == flat


def test_the_better_of_two_optima_is_reported():
    result = solved(PLANE, {"x": {"bounds": [-2, 2]}}, minimize="mean((x^2 - 1)^2 + x * (z + 0.3))")
    assert "different optima" in said(result)
    assert_near(result, "optimum", np.roots([4, 0, -4, 0.3]).min(), 0.001)


def test_a_start_on_a_plateau_is_left():
    over = {"x": {"start": -50, "bounds": [-60, 60]}}
    result = solved(PLANE, over, minimize="x", subject_to="mean(z > x) <= 0.5 - 0.3413447")
    assert_near(result, "optimum", 1, 0.005)


def test_tied_whole_numbers_are_named():
    random = {"name": "auto", "sampler": "random", "samples": 2048}
    result = solved(PLANE, {"x": {"integer": True}}, minimize="mean((x - 2.5 - z)^2)", estimator=random)
    assert "cannot tell these decisions from" in said(result)
    assert rows(result, "optimum")["std_error"].isna().all()


@pytest.mark.parametrize(
    ("way", "limit", "count"),
    [
        ("maximize", "quantile(demand, 0.9) <= 3", 3),
        ("maximize", "4 > quantile(demand, 0.9)", 3),
        ("minimize", "quantile(demand, 0.9) >= 6", 5),
        ("minimize", "quantile(demand, 0.9) > 6", 6),
    ],
)
def test_a_limit_on_a_counts_quantile_is_one_on_its_cdf(way, limit, count):
    model = NEWSVENDOR | {"inputs": {"demand": "poisson(mean=size)"}}
    result = solved(model, {"size": {"bounds": [0.1, 20]}}, subject_to=limit, **{way: "size"})
    assert_near(result, "optimum", special.pdtri(count, 0.9), 0.01)


def test_a_counts_quantile_as_an_objective_fails_with_advice():
    model = NEWSVENDOR | {"inputs": {"demand": "poisson(mean=size)"}}
    with pytest.raises(glrsim.GlrsimError, match="Use its shortfall"):
        solved(
            model, {"size": {"bounds": [0.1, 20]}}, minimize="quantile(demand, 0.9) - size", budget=200_000
        )


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"minimize": None}, "exactly one of 'minimize' and 'maximize'"),
        ({"minimize": "output"}, "minimize: unknown name 'output'.*outside mean"),
        ({"minimize": "mean(outpt)"}, "minimize: unknown name 'outpt'. Did you mean 'output'"),
        ({"minimize": "quantile(output)"}, r"write quantile\(x, p\)"),
        ({"minimize": "shortfall(output, 95)"}, "Write 95% as 0.95"),
        ({"minimize": "mean(quantile(z, 0.5))"}, "cannot hold another"),
        ({"minimize": "[x, y]"}, r"Put sum\(...\)"),
        ({"subject_to": ["x >= 0", "mean(output)"]}, "subject_to.1: a constraint compares"),
        ({"subject_to": "y <= 3"}, "no decision and no statistic"),
        ({"over": "q"}, "over.q: the model has no such parameter"),
        ({"over": {"x": {"bounds": [0.2, 0.8], "integer": True}}}, "no whole number"),
        ({"wrt": "x"}, "wrt: this is a key of task: sensitivity"),
        ({"budget": 10}, "budget: this problem needs at least"),
        ({"sa": {"method": "robbins_monro", "gain": 1}, "subject_to": "x <= 1"}, "Use 'sa: auto'"),
        ({"sa": {"method": "robbins_monro", "gain": 1}, "budget": 200}, "budget: these iterations"),
    ],
)
def test_a_mistake_names_its_key_and_remedy(keys, text):
    with pytest.raises(glrsim.InputError, match=text):
        solved(**{"model": PLANE, "over": "x", "minimize": "mean(output)"} | keys)


_PIECES = ["mean(", "quantile(", "shortfall(", "x", "m", ")", ")", ",", "0.5", "+", "<=", "[", "]", "(", "z"]


@settings(max_examples=25)
@given(st.lists(st.sampled_from(_PIECES), min_size=1, max_size=9).map(" ".join))
def test_any_text_is_a_goal_or_a_clear_mistake(text):
    keys = validate(OptimizeKeys, {"minimize": text, "over": "x"})
    try:
        goals = Goals(keys, {"x": 1, "m[1]": 1, "m[2]": 1}, ["x"])
    except glrsim.InputError as error:
        assert error.key == ("minimize",)
        assert "statistic__" not in error.message
    else:
        assert goals.rows[0].formula.free_symbols <= {*goals.parameters, *goals.statistics}
