"""Each estimator against closed forms, whose derivatives and quantiles are found numerically."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import glrsim
from glrsim.gradients.curves.base import CDF
from glrsim.gradients.curves.steps import Indicator, StepEstimator
from glrsim.numerics.averaging import Chunk

PHI, COUNTS = special.ndtr, np.arange(40)
NORMALS = {"a": "normal()", "b": "normal()"}
AUTO, FD = {"name": "auto"}, {"name": "fd"}
CONDITIONAL = {"name": "conditional", "pivot": "mix", "samples": 2**14}
GLR = {"name": "glr", "pivot": "mix", "upper_tail": True}


def two_exponentials(z, t):
    return 1 - (t * np.exp(-z / t) - np.exp(-z)) / (t - 1) if z > 0 else 0.0


def two_uniforms(z, t):
    return (
        sum(sign * max(z - corner, 0) ** 2 for sign, corner in ((1, 0), (-1, 1), (-1, t), (1, 1 + t))) / 2 / t
    )


def sine(z, t):
    turns, root = 2 * np.pi * np.arange(-3, 4), np.arcsin(z / t)
    return 1 - (PHI(np.pi - root + turns) - PHI(root + turns)).sum()


# inputs, output, t, cdf(z, t), points, estimators
MODELS = {
    "edges": (
        {"a": "uniform()", "b": "uniform()"},
        "-t * log(a) - log(b)",
        2,
        two_exponentials,
        [3, 0.5],
        [AUTO, CONDITIONAL, GLR, FD, {"name": "glr", "pivot": "b"}, {"name": "glr", "sampler": "sobol"}],
    ),
    "moving support": (
        {"a": "uniform(low=0, high=t)", "b": "uniform()"},
        "a + b",
        2,
        two_uniforms,
        [0.5, 2.5],
        [AUTO, CONDITIONAL, GLR],
    ),
    "shape": (
        {"a": "gamma(shape=t)", "b": "gamma(shape=4)"},
        "a + b",
        5,
        lambda z, t: special.gammainc(t + 4, max(z, 0)),
        [6, 11],
        [CONDITIONAL, GLR],
    ),
    "kink": (NORMALS, "max(a, b + t)", 0.5, lambda z, t: PHI(z) * PHI(z - t), [-0.5, 1], [AUTO, FD]),
    "two roots": (NORMALS, "t * (a^2 + b^2)", 1.5, lambda z, t: stats.chi2.cdf(z / t, 2), [1, 4], [AUTO]),
    "idle input": (
        NORMALS,
        "t * (b + 1) + a",
        0,
        lambda z, t: PHI((z - t) / np.hypot(1, t)),
        [-1, 2],
        [AUTO, GLR],
    ),
    "atom": (
        NORMALS,
        "max(0, a + b + t)",
        1,
        lambda z, t: PHI((z - t) / 2**0.5) * (z >= 0),
        [0.5, 2],
        [AUTO],
    ),
    "moving jump": (
        NORMALS,
        "a + 2 * (b < t)",
        0.3,
        lambda z, t: PHI(t) * PHI(z - 2) + PHI(-t) * PHI(z),
        [0, 2],
        [AUTO, FD],
    ),
    "bernoulli": (
        {"a": "normal()", "b": "bernoulli(p=t)"},
        "a + 3 * b",
        0.3,
        lambda z, t: t * PHI(z - 3) + (1 - t) * PHI(z),
        [0, 2],
        [AUTO, GLR],
    ),
    "poisson": (
        {"a": "normal()", "b": "poisson(mean=t)"},
        "a + b",
        2,
        lambda z, t: stats.poisson.pmf(COUNTS, t) @ PHI(z - COUNTS),
        [0, 2],
        [AUTO, GLR],
    ),
    "numeric roots": ({"a": "normal()"}, "t * sin(a)", 1.5, sine, [-1, 0.5], [{**AUTO, "samples": 256}]),
}


def exact(cdf, t, quantity, at, h=1e-4):
    def slope(function, x, step=h):
        return (function(x + step) - function(x - step)) / (2 * step)

    def base(t):
        if quantity.startswith("quantile"):
            return optimize.brentq(lambda z: cdf(z, t) - at, -30, 60, xtol=1e-13)
        return cdf(at, t) if quantity.startswith("cdf") else slope(lambda z: cdf(z, t), at)

    return slope(base, t, 5 * h) if quantity.endswith("derivative") else base(t)


def run(name, estimators, samples, **more):
    inputs, output, t, cdf, at, _ = MODELS[name]
    config = {
        "task": "distribution",
        "model": {"parameters": {"t": t}, "inputs": inputs, "output": output},
        "at": at,
        "wrt": "t",
        "estimator": [{"samples": samples, **entry, "label": str(entry)} for entry in estimators],
        "seed": 3,
    }
    result = glrsim.run(config | more, jobs=1)
    assert result.complete, result.failures
    truth = {
        key: exact(cdf, t, *key)
        for key in set(zip(*result.summary[["quantity", "at"]].T.values, strict=True))
    }
    table = result.replications
    return table.assign(truth=[truth[key] for key in zip(table["quantity"], table["at"], strict=True)])


@pytest.mark.parametrize("name", MODELS)
def test_estimates_match_the_closed_form(name):
    table = run(name, MODELS[name][-1], 2**16, quantiles=[] if name == "numeric roots" else [0.4, 0.9])
    assert table["quantity"].nunique() == {"two roots": 5, "numeric roots": 4}.get(name, 6)
    wrong = table[abs(table["estimate"] - table["truth"]) > 4 * table["std_error"] + 2e-6]
    assert wrong.empty, wrong.to_string()
    most_error = np.where(table["quantity"].str.startswith("quantile"), 0.06, 0.01)
    assert (table["std_error"] < most_error * np.where(table["estimator"] == str(FD), 10, 1)).all()


@pytest.mark.parametrize(
    "entry",
    [GLR, {"name": "conditional", "samples": 1024}, FD, {"name": "auto", "samples": 512, "scrambles": 8}],
    ids=lambda e: e["name"],
)
def test_intervals_cover(entry):
    table = run("edges", [entry], 4096, at=[2], replications=500)
    covered = table["truth"].between(table["ci_low"], table["ci_high"]).groupby(table["quantity"]).mean()
    assert covered.between(0.92, 0.98).all(), covered


def test_sobol_errors_hold_where_a_jump_lies_near_the_edge_of_a_stratum():
    """Given b, the density jumps where −log(b) = z: here, just inside a cell of a net of 256 points."""
    at = -np.log((np.arange(20, 220, 2) + 0.005) / 256)
    table = run("edges", [{"name": "auto"}], 8192, at=at, quantities="density", replications=5)
    assert 0.92 <= table["truth"].between(table["ci_low"], table["ci_high"]).mean() <= 0.98
    assert (abs(table["estimate"] - table["truth"]) < 5 * table["std_error"]).all()


def test_intervals_of_quantiles_cover():
    table = run("edges", [{"name": "glr"}], 4096, at=[], quantiles=[0.8], replications=500)
    covered = table["truth"].between(table["ci_low"], table["ci_high"]).groupby(table["quantity"]).mean()
    assert len(covered) == 2 and covered.between(0.92, 0.98).all(), covered


def test_the_mix_beats_each_pivot_and_conditioning_beats_the_mix():
    entries = [{"name": "glr", "pivot": pivot} for pivot in ("a", "b", "mix")] + [CONDITIONAL]
    table = run("edges", entries, 2**16, quantities="density")
    first, second, mix, conditional = table["variance"].to_numpy().reshape(4, -1)
    assert (mix < np.minimum(first, second)).all() and (conditional < mix).all()


def test_variance_of_glr_is_that_of_its_indicator():
    """With the pivot a, the density's estimator is 1{E2 ≤ z < t E1 + E2} / t."""
    table = run("edges", [{"name": "glr", "pivot": "a"}], 2**18, quantities="density")
    np.testing.assert_allclose(table["variance"], table["truth"] * (1 / 2 - table["truth"]), rtol=0.02)


@pytest.mark.parametrize("scheme", ["forward", "central", "second_order"])
@pytest.mark.parametrize("numbers", ["common", "independent"])
def test_differences_estimate_their_secant(scheme, numbers):
    entry = {"name": "fd", "scheme": scheme, "numbers": numbers, "step": 0.8}
    table = run("edges", [entry], 2**17, at=[1.5], quantities=["density", "cdf_derivative"])
    stencil = {
        "forward": {0: -1, 1: 1},
        "central": {-0.5: -1, 0.5: 1},
        "second_order": {0: -1.5, 1: 2, 2: -0.5},
    }
    secants = sum(
        w / 0.8 * np.array([two_exponentials(1.5 + 0.8 * k, 2), two_exponentials(1.5, 2 + 0.8 * k)])
        for k, w in stencil[scheme].items()
    )
    assert (abs(table["estimate"] - secants) < 4 * table["std_error"]).all()
    assert (table["std_error"] < 0.005).all()


def test_a_target_error_is_reached_everywhere():
    table = run("edges", [{"name": "glr", "target_error": 0.01}], None, quantiles=[0.9])
    assert 0.005 < table["std_error"].max() <= 0.01
    assert (abs(table["estimate"] - table["truth"]) < 4 * table["std_error"]).all()


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 6), st.integers(1, 30))
def test_binning_gives_the_moments_that_broadcasting_does(seed, candidates, terms, points):
    generator = np.random.default_rng(seed)
    levels, weights = generator.normal(size=(2, terms, 50)).round(1)  # rounded, so that levels and points tie
    at, owners = generator.normal(size=points).round(1), np.arange(terms) % candidates
    estimator = StepEstimator({CDF: [Indicator(owner, j, j) for j, owner in enumerate(owners)]}, 1)
    estimator.levels_and_weights = lambda chunk: (levels, weights)
    shares = generator.random((1, points, estimator.candidates))
    values = np.einsum("tj,tjm->tm", shares[0][:, owners], (levels <= at[:, None, None]) * weights)
    found = estimator.moments(at, shares, Chunk(1, 50, generator))
    np.testing.assert_allclose(found.mean, values.mean(1), atol=1e-9)
    np.testing.assert_allclose(found.variance, values.var(1, ddof=1), atol=1e-9)
    if estimator.candidates == 1:
        np.testing.assert_allclose(found.m4, 50 * stats.moment(values, 4, axis=1), atol=1e-7)


def test_a_truncated_divisor_serves_as_the_pivot():
    inputs = {"a": "truncated(normal(), below=0)", "b": "normal(mean=1)"}
    model = {"parameters": {"t": 1.5}, "inputs": inputs, "output": "b / (a + t)"}
    entry = {"name": "conditional", "pivot": "a", "samples": 2**14}
    config = {"task": "distribution", "model": model, "at": [0.8], "quantities": ["density"], "seed": 1}
    (row,) = glrsim.run(config | {"estimator": entry}, jobs=1).summary.itertuples()
    exact = stats.halfnorm.expect(lambda a: (a + 1.5) * stats.norm.pdf(0.8 * (a + 1.5) - 1))
    assert abs(row.estimate - exact) < 4 * row.std_error < 0.04
