"""Fits at the edges: bent likelihoods, far scales, limits, infinity and no maximum at all."""

import numpy as np
import pytest
import statsmodels.api as sm
import sympy as sp
from scipy import optimize, stats
from support import built, fitted, said
from zoo import NORMAL, model

import glrsim
from glrsim.inference.options import FreeParameter, make_box
from glrsim.likelihood.hints.bounds import implied_box
from glrsim.report.tables import summary_cells
from glrsim.report.terminal import print_result

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOISE = np.random.default_rng(1).normal(size=100)
EVEN = np.random.default_rng(2).uniform(-1, 1, 100)
GAUSSIAN = model({"m": 0, "s": 1}, {"e": "normal(m, s)"}, "e")
SCALED = model({"m": 0, "s": 1}, {"e": NORMAL}, "m + s * e")
LINE = model({"a": 0, "b": 1, "s": 1}, {"e": "normal(0, s)"}, "a + b * x + e")
LOGIT = model({"a": 0, "b": 0}, {"y": "bernoulli(1 / (1 + exp(-a - b * x)))"}, "y")
STUDENT = model({"df": 5, "m": 0, "s": 1}, {"t": "student_t(df, m, s)"}, "t")


def fit(spec, values, x=None, **keys):
    """The result, and its rows by parameter."""
    data = {"values": np.asarray(values, float).tolist()} | (
        {} if x is None else {"covariates": {"x": list(map(float, x))}}
    )
    config = {"task": "fit", "model": spec, "data": data, "fit": list(spec["parameters"]), "seed": 1}
    result = glrsim.run(config | keys, jobs=1)
    return result, fitted(result).set_index("parameter")


def observed_errors(loglik, symbols, point):
    hessian = sp.hessian(loglik, symbols).subs(dict(zip(symbols, point, strict=True)))
    return np.sqrt(np.diag(np.linalg.inv(-np.array(hessian, float))))


FAILURES = [1.3, 2.9, 3.4, 4.6, 5.5]


@pytest.mark.parametrize(("output", "rtol"), [("min(t, 6)", 2e-4), ("min(t * jitter, 6)", 0.01)])
def test_five_failures_among_105_get_the_observed_information(output, rtol):
    spec = model(
        {"k": 1, "s": 1}, {"t": "weibull(shape=k, scale=s)", "jitter": "lognormal(0, 0.001)"}, output
    )
    result, rows = fit(spec, FAILURES + [6] * 100)
    k, s = sp.symbols("k s")
    loglik = (
        sum(sp.log(k / s) + (k - 1) * sp.log(t / s) - (t / s) ** k for t in FAILURES) - 100 * (6 / s) ** k
    )
    np.testing.assert_allclose(
        rows["std_error"], observed_errors(loglik, (k, s), rows["estimate"]), rtol=rtol
    )
    assert rows["converged"].all()
    assert rows.loc["s", "estimate"] < 2 * rows.loc["s", "std_error"]
    assert rows.loc["s", "ci_low"] > 6
    assert not result.warnings


def test_a_bent_ridge_gets_the_observed_information():
    x = np.linspace(10, 11, 12)
    z = 5 * np.exp((x - 10) / 4) + NOISE[:12]
    _, rows = fit(model({"a": 1, "b": 0.1}, {"e": NORMAL}, "a * exp(b * x) + e"), z, x)
    a, b = sp.symbols("a b")
    loglik = -sum((y - a * sp.exp(b * at)) ** 2 for y, at in zip(z, x, strict=True)) / 2
    np.testing.assert_allclose(
        rows["std_error"], observed_errors(loglik, (a, b), rows["estimate"]), rtol=1e-4
    )


@pytest.mark.parametrize("spec", [GAUSSIAN, SCALED])
@pytest.mark.parametrize(("centre", "spread"), [(1.7e9, 1), (1.7e9, 1e6), (3e-9, 1e-9)])
def test_the_scale_of_the_data_does_not_matter(spec, centre, spread):
    z = centre + spread * NOISE
    result, rows = fit(spec, z)
    errors = z.std() / np.sqrt([100, 200])
    assert np.all(abs(rows["estimate"] - [z.mean(), z.std()]) < 1e-3 * errors)
    np.testing.assert_allclose(rows["std_error"], errors, rtol=1e-4)
    assert rows["converged"].all()
    assert not result.warnings
    header, cells = summary_cells(result)
    assert abs(float(cells[0][header.index("estimate")]) - z.mean()) < 0.01 * errors[0]


@pytest.mark.parametrize(("shift", "unit"), [(1.7e9, 500), (0, 1e-9)])
def test_nor_does_that_of_a_covariate(shift, unit):
    z = 2 + 3 * EVEN + NOISE
    exact = sm.OLS(z, sm.add_constant(EVEN)).fit()
    _, rows = fit(LINE, z, shift + unit * EVEN)
    assert rows.loc["b", "estimate"] * unit == pytest.approx(exact.params[1], rel=1e-5)
    assert rows.loc["b", "std_error"] * unit == pytest.approx(exact.bse[1] * np.sqrt(0.98), rel=1e-4)


@pytest.mark.parametrize(
    ("law", "output", "limits"),
    [
        ("normal(a, b)", "e", [(-np.inf, np.inf), (0, np.inf)]),
        ("normal(0, a / sqrt(1 - b^2))", "e + b", [(0, np.inf), (-1, 1)]),
        ("gamma(shape=a, rate=a / b)", "e", [(0, np.inf), (0, np.inf)]),
        ("bernoulli(a / 2)", "e + b", [(0, 2), (-np.inf, np.inf)]),
        ("normal(0, a + b)", "e", [(-np.inf, np.inf)] * 2),
        ("normal(0, a * b)", "e + a + b", [(-np.inf, np.inf)] * 2),
        ("student_t(a)", "b * e", [(0, np.inf), (0, np.inf)]),
        ("exponential(mean=a)", "b * e", [(0, np.inf), (-np.inf, np.inf)]),
    ],
)
def test_the_laws_imply_limits(law, output, limits):
    process = built(model({"a": 0.5, "b": 0.5}, {"e": law}, output))
    box = implied_box(process, make_box(dict.fromkeys("ab", FreeParameter()), process.parameters))
    np.testing.assert_allclose(box.limits.T, limits)


def test_a_state_whose_sd_is_zero_says_so():
    state = {"h": {"initial": 0, "next": "0.8 * h + q * w"}}
    spec = {**model({"m": 0, "s": 1, "q": 0.5}, {"v": "normal(m, s)", "w": NORMAL}, "h + v"), "state": state}
    z = np.diff(NOISE[:41])  # its correlation is negative, and the state could only add a positive one
    result, rows = fit(spec, z)
    assert 0 < rows.loc["q", "estimate"] < 1e-3
    np.testing.assert_allclose(rows["std_error"], [*(z.std() / np.sqrt([40, 80])), np.nan], rtol=0.04)
    assert "q sits on its bound 0" in said(result)


def test_the_profile_interval_of_a_spread_at_zero():
    z = 0.8 * NOISE
    spec = model({"s": 1}, {"e": "normal(0, sqrt(1 + s^2))"}, "e")
    result, rows = fit(spec, z, intervals="profile")

    def drop(s):
        return (stats.norm.logpdf(z) - stats.norm.logpdf(z, 0, np.hypot(1, s))).sum() - 1.920729

    assert rows.loc["s", ["ci_low", "ci_high"]].tolist() == pytest.approx(
        [0, optimize.brentq(drop, 0, 1)], rel=1e-3
    )
    assert rows["converged"].all()
    assert "profile" not in said(result)


@pytest.mark.parametrize(
    ("spec", "z", "x"),
    [
        (GAUSSIAN, [3.7] * 20, None),
        (model({"k": 1, "r": 1}, {"g": "gamma(shape=k, rate=r)"}, "g"), [3.7] * 20, None),
        (LINE, 2 + EVEN[:20] / 3, EVEN[:20]),
        (model({"c": 0, "s": 1}, {"w": "weibull(shape=0.5, scale=s)"}, "c + w"), 3 + NOISE[:20] ** 2, None),
    ],
)
def test_an_unbounded_likelihood_is_named(spec, z, x):
    result, rows = fit(spec, z, x)
    assert "the likelihood is unbounded" in said(result)
    assert not rows["converged"].any()
    assert rows["std_error"].isna().all()
    assert "samples" not in said(result)


def test_constant_data_may_still_have_a_maximum():
    _, rows = fit(model({"r": 1}, {"e": "exponential(rate=r)"}, "e"), [4] * 25)
    assert rows.loc["r", ["estimate", "std_error", "converged"]].tolist() == pytest.approx([0.25, 0.05, True])


def test_a_df_that_runs_to_infinity_leaves_the_normal_fit():
    result, rows = fit(STUDENT, EVEN, intervals="profile")
    np.testing.assert_allclose(rows["std_error"], [np.nan, *(EVEN.std() / np.sqrt([100, 200]))], rtol=1e-4)
    assert "df runs to infinity" in said(result)
    assert not rows["converged"].any()
    low, high = rows.loc["df", ["ci_low", "ci_high"]]
    drop = stats.norm.logpdf(EVEN, *stats.norm.fit(EVEN)) - stats.t.logpdf(EVEN, *stats.t.fit(EVEN, f0=low))
    assert (drop.sum(), high) == pytest.approx((1.9207, np.inf), abs=0.005)


def test_a_start_on_the_plateau_does_not_pass_for_infinity():
    z = np.random.default_rng(1).standard_t(4, 200)
    _, rows = fit({**STUDENT, "parameters": {"df": 1e8, "m": 0, "s": 1}}, z)
    np.testing.assert_allclose(rows["estimate"], stats.t.fit(z), rtol=2e-3)
    assert rows["converged"].all()


def test_a_size_that_runs_to_infinity_leaves_the_poisson_fit():
    z = np.random.default_rng(1).binomial(10, 0.5, 200)
    result, rows = fit(model({"size": 1, "m": 1}, {"n": "negative_binomial(size=size, mean=m)"}, "n"), z)
    assert rows.loc["m", ["estimate", "std_error"]].tolist() == pytest.approx(
        [z.mean(), (z.mean() / 200) ** 0.5]
    )
    assert "size runs to infinity" in said(result)


def test_a_group_with_one_outcome_leaves_the_other_group_its_error():
    group = np.arange(100) < 20
    z = group | (EVEN > 0)
    result, rows = fit(LOGIT, z, group)
    np.testing.assert_allclose(rows["std_error"], [(80 * z[20:].var()) ** -0.5, np.nan], rtol=1e-4)
    assert "b runs to infinity" in said(result)
    result, rows = fit(LOGIT, z, ~group)
    assert rows["std_error"].isna().all()
    assert " along" in said(result)


def test_a_separated_logit_has_no_maximum():
    result, rows = fit(LOGIT, NOISE > 0.2, NOISE)
    assert not rows["converged"].any()
    assert rows["std_error"].isna().all()
    assert "no maximum" in said(result)


@pytest.mark.parametrize("output", ["a * b + e", "a^3 + 0 * b + e"])
def test_a_ridge_or_a_plateau_has_not_converged(output):
    result, rows = fit(model({"a": 1, "b": 1}, {"e": NORMAL}, output), 2 + NOISE)
    assert not rows["converged"].any()
    assert "not identified" in said(result)


def test_a_start_on_a_saddle_is_left():
    z = np.where(EVEN > 0, 3, -3) + NOISE
    _, rows = fit(model({"a": 0, "b": 0}, {"c": "bernoulli(0.5)", "e": NORMAL}, "c * a + (1 - c) * b + e"), z)
    assert sorted(rows["estimate"]) == pytest.approx([z[EVEN < 0].mean(), z[EVEN > 0].mean()], abs=0.05)
    assert rows["converged"].all()


def test_fixed_steps_keep_to_the_limits_and_ask_for_no_samples():
    result, rows = fit(GAUSSIAN, NOISE / 10, sa={"method": "robbins_monro", "gain": 0.1, "iterations": 3})
    assert (result.trajectories.query("parameter == 's'")["value"] > 0).all()
    assert not rows["converged"].any()
    assert "Use more iterations" in said(result)


def test_a_kink_takes_its_errors_from_the_scores():
    z = np.random.default_rng(1).laplace(size=101)
    inputs = {"e": "exponential(rate=1)", "c": "bernoulli(0.5)"}
    result, rows = fit(model({"m": 0}, inputs, "m + e * (2 * c - 1)"), z)
    assert rows.loc["m", ["estimate", "std_error"]].tolist() == pytest.approx(
        [np.median(z), 101**-0.5], abs=1e-3
    )
    assert "kink" in said(result)


def test_a_fault_in_the_data_is_not_answered_with_another_run(capsys):
    spec = model({"r": 1}, {"e": "exponential(rate=r)"}, "e")
    config = {"task": "fit", "model": spec, "data": {"values": [1, 2, 3]}, "fit": ["r"], "seed": 1}
    print_result(glrsim.run(config | {"sweep": {"model.output": ["e", "-e"]}}, jobs=1))
    advice = capsys.readouterr().err
    assert "would fail the same way" in advice
    assert "again " not in advice
