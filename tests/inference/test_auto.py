"""`auto` against exact fits, and what it says when a fit cannot be trusted."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support import fitted, loglik, said, simulated
from zoo import NORMAL, ZOO, model

import glrsim


@pytest.mark.parametrize("name", ZOO)
def test_the_fit_is_the_exact_one(name):
    case = ZOO[name]
    z = simulated(case.model, case.size)
    estimate, error, top = case.exact_fit(z)
    result = glrsim.fit(case.model, z, case.fit, seed=1)
    rows = fitted(result)
    assert rows["converged"].all()
    assert (rows["mc_error"] <= 0.02 * rows["std_error"]).all()
    assert (abs(rows["estimate"] - estimate) <= 4.5 * rows["mc_error"] + 0.01 * error).all()
    np.testing.assert_allclose(rows["std_error"], error, rtol=0.06)
    assert loglik(result)["std_error"] < 0.5
    assert abs(loglik(result)["estimate"] - top) <= 4.5 * loglik(result)["std_error"] + 1e-3


REGRESSION = model({"c": 1, "phi": 0.5, "sigma": 1}, {"e": NORMAL}, "c + phi * previous + sigma * e")


def test_errors_and_intervals_match_statsmodels():
    z = simulated(model({}, {"e": "student_t(5)"}, "1 + previous / 2 + sqrt(1 + previous^2 / 4) * e"), 300)
    least_squares = sm.OLS(z[1:], sm.add_constant(z[:-1])).fit()
    result = glrsim.fit(REGRESSION, z, ["c", "phi", "sigma"], level=0.9)
    plain = fitted(result)[:2]
    np.testing.assert_allclose(plain["estimate"], least_squares.params, rtol=1e-5)
    np.testing.assert_allclose(plain["std_error"], least_squares.bse * np.sqrt(297 / 299), rtol=1e-3)
    np.testing.assert_allclose(plain["ci_high"] - plain["estimate"], 1.644854 * plain["std_error"], rtol=1e-6)
    assert loglik(result)["estimate"] == pytest.approx(least_squares.llf)
    robust = fitted(glrsim.fit(REGRESSION, z, ["c", "phi", "sigma"], errors="sandwich"))[:2]
    np.testing.assert_allclose(robust["std_error"], least_squares.HC0_se, rtol=1e-3)


def test_nearly_collinear_parameters_are_still_identified():
    z = 5000 + simulated("ar1", 200)
    least_squares = sm.OLS(z[1:], sm.add_constant(z[:-1])).fit()
    rows = fitted(glrsim.fit(REGRESSION, z, ["c", "phi", "sigma"]))[:2]
    np.testing.assert_allclose(rows["estimate"], least_squares.params, rtol=1e-4)
    np.testing.assert_allclose(rows["std_error"], least_squares.bse, rtol=0.01)


def test_the_simulation_error_is_the_spread_over_seeds():
    config = {"model": "lognormal_queue", "data": {"simulate": 60, "seed": 3}, "fit": ["theta"], "seed": 1}
    result = glrsim.run({**config, "estimator": {"name": "auto", "samples": 512}, "replications": 24}, jobs=1)
    fits = result.replications.query("quantity == 'fitted'")
    assert 0.6 < fits["estimate"].std() / np.sqrt(np.mean(fits["mc_error"] ** 2)) < 1.5


def test_an_estimate_on_a_bound_has_no_standard_error():
    z = simulated("ar1", 200)
    result = glrsim.fit(REGRESSION, z, {"c": {}, "phi": {"start": 0, "bounds": [-1, 0.2]}})
    c, phi = fitted(result).itertuples()
    assert (phi.estimate, np.isnan(phi.std_error)) == (0.2, True)
    assert (c.estimate, c.std_error) == pytest.approx((np.mean(z[1:] - 0.2 * z[:-1]), 199**-0.5), abs=1e-5)
    assert "phi sits on its bound" in said(result)


@pytest.mark.parametrize(
    ("output", "lost"), [("m + a * b * x", "a, b"), ("m + a * x + b * y", "a, b"), ("m + a * x", "b")]
)
def test_parameters_that_are_not_identified_are_named(output, lost):
    z = 3 + 2 * np.random.default_rng(1).normal(size=100)
    spec = model({"m": 0, "a": 1, "b": 1.2}, {"x": NORMAL, "y": NORMAL}, output)
    result = glrsim.fit(spec, z, ["m", "a", "b"], seed=1)
    rows = fitted(result).set_index("parameter")
    assert f"not identified: {lost}." in said(result)
    assert rows.loc[lost.split(", "), "std_error"].isna().all()
    assert rows.loc["m", "std_error"] == pytest.approx(z.std() / 10, rel=0.02)


def test_a_maximum_at_the_edge_of_a_support_is_found_and_flagged():
    z = 3 + np.random.default_rng(1).exponential(2, 100)
    spec = model({"shift": 5, "rate": 1}, {"e": "exponential(rate=rate)"}, "shift + e")
    result = glrsim.fit(spec, z, ["shift", "rate"], seed=1)
    np.testing.assert_allclose(fitted(result)["estimate"], [z.min(), 1 / (z.mean() - z.min())], rtol=1e-3)
    np.testing.assert_allclose(fitted(result)["std_error"], [np.nan, 0.1 / (z.mean() - z.min())], rtol=1e-3)
    assert "drops to zero" in said(result)


def test_the_better_of_two_maxima_is_found_from_the_worse():
    z = np.append(np.linspace(-0.5, 0.5, 12), np.linspace(19.5, 20.5, 30))
    spec = model({"m": 0}, {"x": "student_t(df=1)"}, "m + x")
    best = optimize.minimize_scalar(lambda m: -stats.cauchy.logpdf(z, m).sum(), bounds=(15, 25)).x
    result = glrsim.fit(spec, z, {"m": {"bounds": [-30, 30]}}, seed=1)
    assert fitted(result)["estimate"].item() == pytest.approx(best, abs=1e-3)


def test_a_parameter_that_runs_off_to_infinity_keeps_the_likelihood_right():
    z = np.linspace(-1, 1, 50)
    result = glrsim.fit(model({"df": 5, "s": 1}, {"t": "student_t(df)"}, "s * t"), z, ["df", "s"], seed=1)
    assert loglik(result)["estimate"] == pytest.approx(stats.norm.logpdf(z, 0, z.std()).sum(), abs=0.01)
    assert not fitted(result)["std_error"].iloc[0] < fitted(result)["estimate"].iloc[0]


def test_an_outlier_is_served_by_the_pivot_that_reaches_it():
    z = np.append(simulated("iid_linear_t", 100), 1e4)
    config = {"model": "iid_linear_t", "data": {"values": list(z)}, "fit": ["theta"], "seed": 1}
    auto, exact = fitted(glrsim.run({**config, "estimator": ["auto", "exact"]}, jobs=1)).itertuples()
    assert auto.converged
    assert abs(auto.estimate - exact.estimate) < 0.06 * exact.std_error


def test_it_says_when_the_samples_do_not_suffice():
    estimator = {"name": "conditional", "sampler": "random", "max_samples": 256}
    result = glrsim.fit(
        "iid_linear_gaussian", simulated("iid_linear_gaussian", 200), "theta", estimator=estimator
    )
    assert "Raise the estimator's max_samples" in said(result)
    assert not fitted(result)["converged"].item()


def test_impossible_rows_are_named():
    with pytest.raises(glrsim.RunError, match="rows 2, 4 at every"):
        glrsim.fit("lognormal_queue", [1, -2, 3, -1, 2], "theta", seed=1)


def test_counts_among_the_inputs():
    spec = model({"mean": 2, "sd": 0.3}, {"n": "poisson(mean)", "x": NORMAL}, "n + sd * x")
    z, counts = simulated(spec, 100), np.arange(30)[:, None]

    def cost(theta):
        kernel = stats.norm.pdf(z, counts, theta[1])
        return -np.log((stats.poisson.pmf(counts, theta[0]) * kernel).sum(0)).sum()

    exact = optimize.minimize(cost, [2, 0.3], method="Nelder-Mead").x
    rows = fitted(glrsim.fit(spec, z, ["mean", "sd"], seed=1))
    assert (abs(rows["estimate"] - exact) < 0.1 * rows["std_error"]).all()
