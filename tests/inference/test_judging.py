"""Checks of a fit, comparisons between fits, and intervals that are not Wald's."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import optimize, stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from support import fitted, said, simulated
from zoo import NORMAL, ZOO, model

import glrsim
from glrsim.cli import main
from glrsim.inference.checks import check_distribution, check_independence

GAMMA = model({"shape": 1, "rate": 1}, {"x": "gamma(shape=shape, rate=rate)"}, "x")
EXPONENTIAL = model({"rate": 1}, {"x": "exponential(rate=rate)"}, "x")
WAITS = np.random.default_rng(1).gamma(2.5, 4, 150)


def rejections(result):
    return dict(zip(result.tables["checks"]["check"], result.tables["checks"]["rejects"], strict=True))


def test_the_two_checks_fire_separately():
    wrong, right = (
        glrsim.fit(EXPONENTIAL, WAITS, "rate", seed=1),
        glrsim.fit(GAMMA, WAITS, ["shape", "rate"], seed=1),
    )
    assert rejections(wrong) == {"distribution": True, "independence": False}
    assert "reject the model's distribution" in said(wrong)
    assert (rejections(right), right.warnings) == ({"distribution": False, "independence": False}, [])
    ordered = glrsim.fit(GAMMA, np.sort(WAITS), ["shape", "rate"], seed=1)
    assert (rejections(ordered), ordered.warnings) == ({"distribution": False, "independence": False}, [])
    assert "no time order" in ordered.tables["checks"]["verdict"].iloc[1]
    drifting = WAITS[np.argsort(np.log(WAITS) + np.random.default_rng(2).normal(0, 0.5, len(WAITS)))]
    drifted = glrsim.fit(GAMMA, drifting, ["shape", "rate"], seed=1)
    assert rejections(drifted) == {"distribution": False, "independence": True}


def test_transforms_and_density_are_the_exact_ones():
    z = simulated("ar1", 100)
    result = glrsim.fit("ar1", z, "theta", seed=1)
    means, curve = fitted(result)["estimate"].item() * z[:-1], result.tables["fitted_density"]
    np.testing.assert_allclose(result.tables["diagnostics"]["pit"], stats.norm.cdf(z[1:] - means), atol=0.016)
    exact = stats.norm.pdf(curve["at"].to_numpy()[:, None] - means).mean(1)
    np.testing.assert_allclose(curve["density"], exact, atol=0.015)


def test_transforms_stay_uniform_across_an_atom():
    case = ZOO["an atom at zero"]
    pit = glrsim.fit(case.model, simulated(case.model, 400), "drift", seed=1).tables["diagnostics"]["pit"]
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_the_checks_keep_their_level():
    samples = np.random.default_rng(1).random((1500, 200))
    assert stats.kstest([check_distribution(pit).p_value for pit in samples], "uniform").pvalue > 0.001
    assert 0.03 < np.mean([check_independence(pit).p_value < 0.05 for pit in samples]) < 0.075
    trending = np.sort(samples[0]) + samples[1]
    assert check_independence(trending).statistic == pytest.approx(
        acorr_ljungbox(trending, [10])["lb_stat"].item()
    )


def test_a_comparison_matches_scipy():
    small, large = glrsim.fit(GAMMA, WAITS, "rate"), glrsim.fit(GAMMA, WAITS, ["shape", "rate"])
    shape, _, scale = stats.gamma.fit(WAITS, floc=0)
    top, null = (
        stats.gamma.logpdf(WAITS, shape, 0, scale).sum(),
        stats.expon.logpdf(WAITS, 0, WAITS.mean()).sum(),
    )
    comparison = glrsim.compare(small, large)
    np.testing.assert_allclose(comparison.fits["aic"], [4 - 2 * top, 2 - 2 * null])
    np.testing.assert_allclose(
        comparison.fits["bic"], np.log(150) * np.array([2, 1]) - 2 * np.array([top, null])
    )
    assert comparison.tests["p_value"].item() == pytest.approx(stats.chi2.sf(2 * (top - null), 1), rel=1e-4)
    other_form = glrsim.fit(EXPONENTIAL, WAITS, "rate")
    assert glrsim.compare(other_form, large).tests.empty
    assert glrsim.compare(other_form, large, nested=True).tests["statistic"].item() == pytest.approx(
        2 * (top - null)
    )


def test_fits_to_different_data_are_not_compared():
    with pytest.raises(glrsim.InputError, match="different data"):
        glrsim.compare(glrsim.fit(GAMMA, WAITS, "rate"), glrsim.fit(GAMMA, WAITS + 1e-6, "rate"))
    with pytest.raises(glrsim.InputError, match=r"explains 150 observations and .* 149"):
        glrsim.compare(glrsim.fit(GAMMA, WAITS, "rate"), glrsim.fit("ar1", WAITS, "theta"))


def test_the_command_compares_the_cells_of_a_stored_run():
    config = {
        "model": GAMMA,
        "data": {"values": list(WAITS)},
        "sweep": {"fit": [["rate"], ["shape", "rate"]]},
    }
    glrsim.run(config, "both", jobs=1)
    result = CliRunner().invoke(main, ["compare", "both"], catch_exceptions=False)
    assert result.exit_code == 0
    assert "Likelihood-ratio tests" in result.stdout
    assert Path("both/figures/diagnostics.png").exists()
    assert "consistent with the model" in Path("both/report.html").read_text()


def test_profile_intervals_are_the_exact_ones():
    z = WAITS[:15]

    def profile(shape):
        return stats.gamma.logpdf(z, shape, 0, z.mean() / shape).sum()

    row = fitted(glrsim.fit(GAMMA, z, ["shape", "rate"], intervals="profile")).iloc[0]
    cut = profile(row["estimate"]) - stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda x: profile(x) - cut, row["estimate"], far) for far in (0.01, 100)]
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(ends, rel=1e-3)


def test_a_profile_that_never_falls_says_so():
    z = np.random.default_rng(1).normal(size=30)
    spec = model({"df": 5}, {"t": "student_t(df)"}, "t")
    result = glrsim.fit(spec, z, {"df": {"bounds": [1, 500]}}, intervals="profile")
    assert fitted(result)["ci_high"].item() == 500
    assert "do not limit df from above" in said(result)


def test_bootstrap_intervals_approach_the_exact_ones():
    z = WAITS[:12]
    row = fitted(glrsim.fit(EXPONENTIAL, z, "rate", intervals="bootstrap", seed=1)).iloc[0]
    # The estimate is its true value times 12 / Gamma(12), which gives the interval's limit exactly.
    ratio = stats.invgamma(12, scale=12)
    shares = stats.norm.cdf(2 * stats.norm.ppf(ratio.cdf(1)) + np.array([-1.96, 1.96]))
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(row["estimate"] * ratio.ppf(shares), rel=0.12)


def test_a_bootstrap_of_a_recursion_keeps_each_first_row():
    spec = model({"phi": 0.5}, {"e": NORMAL}, "phi * previous + e")
    subject, z = np.repeat(np.arange(30), 2), np.tile([50.0, 25.0], 30) + simulated("ar1", 60)
    row = fitted(
        glrsim.fit(spec, z, "phi", subject=subject, intervals="bootstrap", resamples=60, seed=1)
    ).iloc[0]
    assert row["ci_high"] - row["ci_low"] == pytest.approx(3.92 * row["std_error"], rel=0.4)


@pytest.mark.parametrize("count", [3, 8, 19])
def test_the_checks_keep_their_level_with_few_rows(count, monkeypatch):
    monkeypatch.setattr("glrsim.inference.checks._SIMULATED", 999)
    samples, error = np.random.default_rng(1).random((300, count)), np.sqrt(0.2 * 0.8 * (1 / 300 + 1 / 999))
    shape, order = (
        np.mean([x(pit).p_value < 0.2 for pit in samples]) for x in (check_distribution, check_independence)
    )
    assert abs(shape - 0.2) < 3 * error
    assert order < 0.2 + 3 * error  # three rows have too few orders to reach it


def test_a_plain_misfit_is_found_in_a_few_rows():
    model = {"parameters": {"m": 1}, "inputs": {"x": "exponential(mean=m)"}, "output": "x"}
    checks = glrsim.fit(model, np.random.default_rng(1).normal(10, 1, 12), "m", seed=1).tables["checks"]
    assert checks.set_index("check")["rejects"].to_dict() == {"distribution": True, "independence": False}


def test_a_fitted_edge_is_no_misfit():
    model = {"parameters": {"a": 0, "b": 9}, "inputs": {"x": "uniform(a, b)"}, "output": "x"}
    checks = glrsim.fit(model, [2.13, 7.91, 5.02, 2.97], ["a", "b"], seed=1).tables["checks"]
    assert checks["p_value"].min() > 0.1
