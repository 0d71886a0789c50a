"""Small problems with known optima, and short ways to run them."""

import glrsim

# With demand exponential(mean=10), the best order is 10 log(9 / 4), the 5/9 quantile.
NEWSVENDOR = {
    "parameters": {"order": 1, "size": 10},
    "inputs": {"demand": "exponential(mean=size)"},
    "output": "9 * min(order, demand) - 4 * order",
}
PLANE = {"parameters": {"x": 1, "y": 1}, "inputs": {"z": "normal()"}, "output": "(x - 2 - z)^2 + (y + z)^2"}
QUICK = {"name": "auto", "samples": 1 << 14}


def solved(model, over, **keys):
    config = {"task": "optimize", "model": model, "over": over, "estimator": QUICK, "seed": 1}
    return glrsim.run(config | keys, jobs=1)


def rows(result, quantity):
    return result.summary[result.summary["quantity"] == quantity]


def assert_near(result, quantity, exact, cap):
    """Within 4.5 of the reported errors, each of them at most `cap`."""
    found = rows(result, quantity)
    assert found["converged"].all(), result.warnings
    assert (found["std_error"] <= cap).all(), found
    assert (abs(found["estimate"] - exact) <= 4.5 * found["std_error"] + 1e-6).all(), (found, exact)
