"""Optima that lie beyond a jump, a kink or a ridge."""

from itertools import product

import numpy as np
import pytest
from optimization.decisions import assert_near, rows, solved

RANGE = {"bounds": [0, 2000]}


def sales(order, mean=100):
    return 10 * mean * -np.expm1(-order / mean)


def vendor(cost):
    output = f"10 * min(order, demand) - ({cost})"
    return {"parameters": {"order": 50}, "inputs": {"demand": "exponential(mean=100)"}, "output": output}


def vendors(names, cost):
    return {
        "parameters": dict.fromkeys(names, 50),
        "inputs": {f"for_{name}": "exponential(mean=100)" for name in names},
        "output": " + ".join(f"10 * min({name}, for_{name})" for name in names) + f" - ({cost})",
    }


@pytest.mark.parametrize(
    ("cost", "over", "best", "paid"),
    [
        ("if(order >= 200, 3.3, 5) * order", RANGE, 200, 660),
        ("if(order >= 200, 3.3, 5) * order", {"bounds": [0, None]}, 200, 660),
        ("if(order > 200, 3.3, 5) * order", RANGE | {"integer": True}, 201, 663.3),
        ("if(order >= 200, 4.5, 5) * order", RANGE, 100 * np.log(2), 500 * np.log(2)),
        ("order + 100 * ceil(order / 60)", RANGE, 120, 320),
        ("order + 10 * ceil(order / 6)", {"bounds": [0, 900]}, 132, 352),
        ("min(6 * order, 600 + 0.1 * order)", RANGE, 100 * np.log(100), 600 + 10 * np.log(100)),
        ("if(order > 100, 200 + 8 * (order - 100), 2 * order)", RANGE, 100, 200),
        ("5 * order - 9000 * exp(-((order - 1500) / 0.5)^2)", RANGE, 1499.99993, -1500.00017),
    ],
)
def test_the_best_order_is_found_whatever_the_cost(cost, over, best, paid):
    result = solved(vendor(cost), {"order": over}, maximize="mean(output)")
    assert_near(result, "optimum", best, 0.01 * best)
    assert_near(result, "objective", sales(best) - paid, 2)


def test_a_fixed_cost_can_make_it_best_to_order_nothing():
    model = vendor("5 * order + 200 * (order > 0)")
    assert_near(solved(model, {"order": RANGE}, maximize="mean(output)"), "optimum", 0, 0)


def test_a_jump_in_the_objective_itself():
    goal = "mean(output) - if(order >= 200, 3.3, 5) * order"
    assert_near(solved(vendor("0"), {"order": RANGE}, maximize=goal), "optimum", 200, 0)


@pytest.mark.parametrize("count", [3, 8])
def test_each_item_has_its_own_price_break(count):
    names, prices = "abcdefgh"[:count], np.resize([3.3, 4.5], count)
    cost = " + ".join(f"if({x} >= 200, {price}, 5) * {x}" for x, price in zip(names, prices, strict=True))
    result = solved(vendors(names, cost), dict.fromkeys(names, RANGE), maximize="mean(output)")
    assert_near(result, "optimum", np.where(prices < 4, 200, 100 * np.log(2)), 1)


def test_a_price_break_that_another_item_must_make_room_for():
    model = vendors("ab", "if(a >= 200, 2, 5) * a + 5 * b")
    result = solved(model, dict.fromkeys("ab", RANGE), maximize="mean(output)", subject_to="a + b <= 230")
    assert_near(result, "optimum", [200, 30], 0.1)


@pytest.mark.parametrize(
    ("cost", "paid", "total"),
    [
        ("if(a + b >= 400, 3.3, 5) * (a + b)", 1320, 400),
        ("if(a + b > 400, 3.3, 5) * (a + b)", 1320, 400),
        ("a + b + 200 * ceil((a + b) / 120)", 640, 240),
    ],
)
def test_a_jump_in_the_sum_of_two_orders(cost, paid, total):
    result = solved(
        vendors("ab", cost), {name: {"bounds": [0, 400]} for name in "ab"}, maximize="mean(output)"
    )
    assert_near(result, "optimum", total / 2, 2)
    assert_near(result, "objective", 2 * sales(total / 2) - paid, 2)
    assert rows(result, "constraint").empty


@pytest.mark.parametrize("goal", ["mean(state) + {}", "mean(state + {})"])
def test_a_queue_takes_the_rate_at_which_service_gets_cheaper(goal):
    moves = [{"to": "state + 1", "rate": 1}, {"to": "state - 1", "rate": "mu", "when": "state > 0"}]
    model = {"kind": "ctmc", "parameters": {"mu": 2}, "states": {"from": 0}, "transitions": moves}
    cost = goal.format("if(mu >= 4.5, 0.5, 1) * mu")
    result = solved(model, {"mu": {"bounds": [1.2, 10]}}, minimize=cost, estimator="auto")
    assert_near(result, "optimum", 4.5, 0)
    assert_near(result, "objective", 1 / 3.5 + 2.25, 0)


def test_the_deepest_of_many_valleys_in_two_decisions():
    def cost(x, y):
        return (x**2 + y**2) / 20 + np.sin(2 * x + y) + np.cos(3 * y - x) + 0.3 * x

    output = "(x^2 + y^2) / 20 + sin(2 * x + y) + cos(3 * y - x) + 0.3 * x + z"
    model = {"parameters": {"x": 8, "y": 8}, "inputs": {"z": "normal()"}, "output": output}
    result = solved(model, {name: {"bounds": [-10, 10]} for name in "xy"}, minimize="mean(output)")
    grid = np.array(list(product(np.linspace(-6, 6, 601), repeat=2)))
    assert rows(result, "optimum")["estimate"].tolist() == pytest.approx(
        grid[cost(*grid.T).argmin()], abs=0.02
    )
