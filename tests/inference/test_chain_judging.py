"""Checks, comparisons and profile intervals for chains."""

import numpy as np
import pytest
from scipy import optimize, stats

import glrsim


def flip(up, down):
    moves = [{"from": 0, "to": 1, "rate": up}, {"from": 1, "to": 0, "rate": down}]
    return {
        "kind": "ctmc",
        "parameters": {"a": 1, "b": 3},
        "states": [0, 1],
        "transitions": moves,
        "initial": 0,
    }


def fit(model, free, **more):
    times, states = np.append(0, STAYS.cumsum()), np.arange(len(STAYS) + 1) % 2
    np.savetxt("path.csv", np.column_stack([times, states]), ["%.9f", "%d"], ",", header="t,s", comments="")
    data = {"file": "path.csv", "column": "s", "time": "t", "continuous": True}
    return glrsim.run({"model": model, "data": data, "fit": free, "seed": 1, **more})


STAYS = np.random.default_rng(1).exponential(np.tile([1, 0.1], 60))


def test_the_wrong_chain_is_rejected_by_its_check_and_by_the_test():
    one_rate, two_rates = fit(flip("a", "a"), "a"), fit(flip("a", "b"), ["a", "b"])
    assert one_rate.tables["checks"]["rejects"].all()
    assert not two_rates.tables["checks"]["rejects"].any()
    exact = 2 * (120 * np.log(STAYS.mean()) - 60 * np.log(STAYS[::2].mean() * STAYS[1::2].mean()))
    assert glrsim.compare(one_rate, two_rates, nested=True).tests["statistic"].item() == pytest.approx(exact)


def test_a_rates_profile_interval_is_the_exact_one():
    row = fit(flip("a", "b"), ["a", "b"], intervals="profile").summary.iloc[0]
    ratios = [
        optimize.brentq(lambda r: 120 * (r - 1 - np.log(r)) - stats.chi2.ppf(0.95, 1), 1, far)
        for far in (0.1, 9)
    ]
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(np.array(ratios) / STAYS[::2].mean(), rel=1e-3)


def test_a_panels_transforms_are_uniform():
    config = {"model": flip("a", "b"), "data": {"simulate": 1500}, "fit": ["a"], "seed": 1}
    assert stats.kstest(glrsim.run(config).tables["diagnostics"]["pit"], "uniform").pvalue > 0.01


def test_a_rates_bootstrap_interval_is_near_the_exact_one():
    row = fit(flip("a", "b"), ["a", "b"], intervals="bootstrap", resamples=100, level=0.5).summary.iloc[0]
    exact = stats.gamma.ppf([0.25, 0.75], 60) / STAYS[::2].sum()
    # A bias-corrected quartile of 100 draws has a standard error of about 0.27 of their spread.
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(exact, abs=0.8 * row["std_error"])
    assert row["ci_high"] - row["ci_low"] == pytest.approx(np.ptp(exact), rel=0.4)


def test_a_panels_bootstrap_spreads_like_its_estimate():
    data = {"simulate": 10, "subjects": 40, "interval": 0.2}
    config = {"model": flip("a", "b"), "data": data, "fit": ["a"], "intervals": "bootstrap", "seed": 1}
    row = glrsim.run({**config, "resamples": 100, "level": 0.68}).summary.iloc[0]
    assert row["ci_high"] - row["ci_low"] == pytest.approx(2 * row["std_error"], rel=0.35)
