"""Poles, ties, gaps and counts: each curve is right, or is refused."""

import re

import numpy as np
import pytest
from scipy import integrate, special, stats

import glrsim
from glrsim import NotApplicableError
from glrsim.symbolic.expressions import read_expression
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.printing import show

PHI, COUNTS, Z = special.ndtr, np.arange(60), 0.3
X, XY = {"x": "normal()"}, {"x": "normal()", "y": "normal()"}
TURNS = np.pi * np.arange(-4, 5)


def config(inputs, output, t=0.5, estimator="auto", **more):
    model = {"parameters": {"t": t}, "inputs": inputs, "output": output}
    entry = {"samples": 2**14, **(estimator if isinstance(estimator, dict) else {"name": estimator})}
    return {
        "task": "distribution",
        "model": model,
        "wrt": ["t"],
        "at": [Z],
        "estimator": entry,
        "seed": 1,
        **more,
    }


def plus_normal(masses):
    return lambda t: masses(t) @ PHI(Z - COUNTS)


RIGHT = {
    "1 / (x + t)": (X, 0.5, lambda t: PHI(-t) + PHI(t - 1 / Z)),
    "atan(tan(x + t))": (X, 0.5, lambda t: (PHI(Z + TURNS - t) - PHI(TURNS - np.pi / 2 - t)).sum()),
    "y + (x - t) / abs(x - t)": (XY, 0.5, lambda t: PHI(t) * PHI(Z + 1) + PHI(-t) * PHI(Z - 1)),
    "logistic(1000 * (x - t))": (X, 0.5, lambda t: PHI(t + special.logit(Z) / 1000)),
    "x + k": ({**X, "k": "binomial(n=4, p=t)"}, 0.3, plus_normal(lambda t: stats.binom.pmf(COUNTS, 4, t))),
    "x + n": (
        {**X, "n": "negative_binomial(size=t, mean=1)"},
        2,
        plus_normal(lambda t: stats.nbinom.pmf(COUNTS, t, t / (t + 1))),
    ),
    "x + thinned": (
        {**X, "m": "poisson(t)", "thinned": "binomial(n=m, p=0.5)"},
        2,
        plus_normal(lambda t: stats.poisson.pmf(COUNTS, t / 2)),
    ),
}


@pytest.mark.parametrize("output", RIGHT)
def test_the_derivative_of_the_cdf(output):
    inputs, t, cdf = RIGHT[output]
    result = glrsim.run(config(inputs, output, t, quantities=["cdf_derivative"]), jobs=1)
    (row,), exact = result.summary.itertuples(), (cdf(t + 1e-5) - cdf(t - 1e-5)) / 2e-5
    assert abs(row.estimate - exact) < 4 * row.std_error + 1e-7
    assert row.std_error < 0.02 * abs(exact)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (config(X, "atan(tan(x + t))", estimator="glr"), "pole.*Use the conditional"),
        (config(XY, "y + tanh(1e9 * (x - t))"), "steep.*Use fd"),
        (config({**X, "k": "binomial(n=t, p=0.4)"}, "x + k", 3, "fd"), "whole number"),
        (config({**X, "k": "poisson(3)"}, "x + min(k, t)", 3), "no derivative.*forward"),
        (config(XY, "y + (x > t) * (x > t^2)", 1), "no derivative"),
        (config({"u": "uniform()", "b": "bernoulli(0.5)"}, "u + t * b", 5, quantiles=[0.5]), "gap.*1 and 5"),
    ],
)
def test_a_refusal_gives_the_cause(settings, message):
    with pytest.raises(NotApplicableError, match=message) as refusal:
        glrsim.explain(settings)
    assert "more samples" not in refusal.value.message


def test_the_point_is_not_named_like_an_input():
    text = glrsim.explain(config({"z": "normal()"}, "t + 2 * z"))
    assert "t + 2*z = [z] at z = " in text


def test_a_formula_with_named_parts_still_has_its_value():
    scope = {name: symbol(name) for name in "xab"}
    for _ in range(5):
        scope["x"] = read_expression("a * sin(x) + b * max(x, 0.3)", scope)
    text, _, parts = show(scope["x"]).partition("  where ")
    assert len(text + parts) < 400
    definitions = dict(part.split(" = ") for part in parts.split("; "))
    while "[" in text:
        text = re.sub(r"\[\d\]", lambda name: f"({definitions[name[0]]})", text)
    point = {symbol("x"): 0.4, symbol("a"): 0.9, symbol("b"): 0.2}
    found = read_expression(text, {name: symbol(name) for name in "xab"})
    assert float(found.xreplace(point)) == pytest.approx(float(scope["x"].xreplace(point)))


@pytest.mark.parametrize("latex", [False, True])
def test_a_formula_without_recurring_parts_is_cut_short(latex):
    text = show(read_expression(" + ".join(f"sin({k} * x)^2" for k in range(500)), {"x": symbol("x")}), latex)
    assert len(text) < 2_000
    assert (r"\ldots" if latex else "[...]") in text


def test_a_pivot_that_saturates_gives_way_to_one_that_is_searched_for():
    model = {"inputs": {"a": "exponential(mean=2)", "b": "normal(1, 2)"}, "output": "tanh(2 * b) * a"}
    config = {"task": "distribution", "model": model, "at": [0.5], "quantities": ["density"], "seed": 1}
    row = glrsim.run({**config, "estimator": {"name": "auto", "samples": 8192}}, jobs=1).summary.iloc[0]

    def given_b(b):
        return stats.norm.pdf(b, 1, 2) * stats.expon.pdf(0.5 / np.tanh(2 * b), scale=2) / np.tanh(2 * b)

    assert abs(row.estimate - integrate.quad(given_b, 0, 30)[0]) < 4 * row.std_error < 0.002


def test_the_error_of_a_cdf_allows_for_a_branch_that_no_sample_took():
    model = {"inputs": {"a": "normal()", "b": "normal()"}, "output": "max(a, b)"}
    config = {"task": "distribution", "model": model, "at": [4.0], "quantities": ["cdf"], "seed": 1}
    row = glrsim.run({**config, "estimator": {"name": "auto", "samples": 8192}}, jobs=1).summary.iloc[0]
    assert abs(row.estimate - stats.norm.cdf(4.0) ** 2) < 4 * row.std_error < 1e-3
