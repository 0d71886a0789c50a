"""Derivatives in a vector that is long enough to be derived as a whole."""

import numpy as np
import pytest
from scipy import stats

import glrsim
from glrsim.gradients.paths.long_vectors import FEWEST_TOGETHER

M = np.linspace(0.5, 2, FEWEST_TOGETHER)


def shortest_life():
    return {"inputs": {"a": "exponential(mean=m)"}, "output": "min(a)"}, {}, (M * (1 / M).sum()) ** -2.0


def total_over_a_limit():
    sd = np.sqrt(M @ M)
    model = {"inputs": {"a": "normal(sd=m)"}, "output": "sum(a) > 5"}
    return model, {}, stats.norm.pdf(5 / sd) * 5 * M / sd**3


def squares_of_a_vector_state():
    state = {"s": {"initial": 0, "next": "s / 2 + m + e"}}
    model = {"inputs": {"e": "normal()"}, "state": state, "output": "sum(s^2)"}
    return model, {"horizon": 3, "measure": {"final": "output"}}, 2 * 1.75**2 * M


@pytest.mark.parametrize("case", [shortest_life, total_over_a_limit, squares_of_a_vector_state])
def test_each_element_gets_its_own_derivative(case):
    model, keys, exact = case()
    config = {"task": "sensitivity", "model": {"parameters": {"m": M}, **model}, "seed": 1, **keys}
    summary = glrsim.run({**config, "wrt": ["m"], "estimator": {"samples": 2**15}}, jobs=1).summary
    rows = summary[summary["quantity"] == "derivative"]
    assert rows["parameter"].tolist() == [f"m[{k + 1}]" for k in range(len(M))]
    np.testing.assert_array_less(rows["std_error"], 0.05 * exact.max())
    np.testing.assert_array_less(abs(rows["estimate"] - exact), 4.5 * rows["std_error"])
