"""Every estimator against exact answers, or its refusal."""

import numpy as np
import pytest
from gradients.cases import CASES, EXP, NORMAL, Case, Phi, build, derivatives, mm1_mean_time, tables
from scipy import special

from glrsim import NotApplicableError

UNBIASED = ("ipa", "lr", "glr", "conditional")


def assert_near(rows, exact, most_error):
    assert (rows["std_error"] <= most_error).all()
    assert (abs(rows["estimate"] - exact) <= 4.2 * rows["std_error"] + 1e-8).all(), rows.to_string()


@pytest.mark.parametrize("name", CASES)
def test_valid_estimators_are_right_and_the_rest_refuse(name):
    case = CASES[name]
    valid = case.valid.split()
    summary = tables(case.config([{"name": each, "samples": 60_000} for each in (*valid, "auto", "fd")]))[
        "summary"
    ]
    assert_near(summary[summary["quantity"] == "mean"], case.mean(case.t), 0.03)
    rows = derivatives(summary)
    is_unbiased = rows["step"].isna()
    assert is_unbiased.sum() == len(valid) + bool(valid)
    assert_near(rows[is_unbiased], case.derivative, 0.06 * abs(case.derivative))
    assert_near(rows[~is_unbiased], case.derivative, 0.25 * abs(case.derivative))
    for each in set(UNBIASED) - set(valid):
        with pytest.raises(NotApplicableError) as refusal:
            build(case.config(each))
        advice = refusal.value.message.rpartition("Use ")[2]
        assert all(other in advice for other in valid or ["fd"])


@pytest.mark.parametrize("name", ["threshold", "queue", "claim size", "inventory", "shape"])
def test_sobol_points_serve_every_estimator(name):
    case = CASES[name]
    entries = [
        {"name": x, "samples": 2**15, "sampler": "sobol", "scrambles": 16}
        for x in (*case.valid.split(), "fd")
    ]
    assert_near(
        derivatives(tables(case.config(entries))["summary"]), case.derivative, 0.1 * abs(case.derivative)
    )


def test_sobol_points_cut_the_variance():
    entries = [{"name": "conditional", "samples": 2**15, "sampler": each} for each in ("random", "sobol")]
    random, sobol = derivatives(tables(CASES["threshold"].config(entries))["summary"])["variance"]
    assert sobol < random / 100


COVERED = {
    "ipa": ("maximum", {"name": "ipa"}),
    "lr": ("poisson", {"name": "lr"}),
    "lr with a baseline": ("poisson", {"name": "lr", "baseline": True}),
    "glr": ("full Jacobian", {"name": "glr"}),
    "conditional": ("threshold", {"name": "conditional"}),
    "auto": ("hierarchy", {"name": "auto"}),
    "fd": ("threshold", {"name": "fd"}),
    "forward fd": ("maximum", {"name": "fd", "scheme": "forward"}),
    "independent fd": ("moment", {"name": "fd", "numbers": "independent"}),
    "sobol": ("threshold", {"name": "glr", "sampler": "sobol", "scrambles": 4}),
    "target": ("threshold", {"name": "glr", "samples": None, "target_error": 0.0022}),
}


@pytest.mark.parametrize("label", COVERED)
def test_intervals_cover_the_exact_value(label):
    name, entry = COVERED[label]
    case = CASES[name]
    rows = derivatives(tables(case.config({"samples": 3_000, **entry}, replications=600))["replications"])
    assert len(rows) == 600
    assert 0.92 <= ((rows["ci_low"] <= case.derivative) & (case.derivative <= rows["ci_high"])).mean() <= 0.98


@pytest.mark.parametrize(
    ("scheme", "quotient"),
    [
        ("forward", lambda z, h: (z(2 + h) - z(2)) / h),
        ("central", lambda z, h: (z(2 + h / 2) - z(2 - h / 2)) / h),
        ("second_order", lambda z, h: (-z(2 + 2 * h) + 4 * z(2 + h) - 3 * z(2)) / (2 * h)),
    ],
)
def test_a_scheme_estimates_its_own_difference_quotient(scheme, quotient):
    case = CASES["moment"]
    summary = tables(case.config({"name": "fd", "scheme": scheme, "step": 1, "samples": 200_000}))["summary"]
    assert_near(derivatives(summary), quotient(case.mean, 1), 0.004)


def test_variances_of_common_and_independent_numbers_are_those_of_dorsman_and_mandjes():
    entries = [
        {"name": "fd", "step": 0.2, "numbers": x, "samples": 400_000} for x in ("common", "independent")
    ]
    up, down, spread = 2.1**-2, 1.9**-2, (24 - 2**2) / 0.2**2
    found = derivatives(tables(CASES["moment"].config(entries))["summary"])["variance"]
    np.testing.assert_allclose(found, [(up - down) ** 2 * spread, (up**2 + down**2) * spread], rtol=0.06)


def test_the_pilot_step_shrinks_as_the_sixth_root_of_the_samples():
    def step(samples):
        task = build(CASES["moment"].config({"name": "fd", "numbers": "independent", "samples": samples}))
        return task.plans["fd"].decisions[0].step

    assert step(10**4) / step(10**10) == pytest.approx(10, rel=0.3)


def test_a_baseline_cuts_the_variance():
    case = Case({"x": "normal(t, 1)"}, "100 + x", 0, lambda t: 100 + t, "lr")
    entries = [{"name": "lr", "baseline": each, "samples": 50_000} for each in (False, True, 100)]
    rows = derivatives(tables(case.config(entries))["summary"])
    assert_near(rows, 1, 0.5)
    np.testing.assert_allclose(rows["variance"], [10_002, 2, 2], rtol=0.1)


@pytest.mark.parametrize(
    "entry", [{"name": "lr"}, {"name": "lr", "baseline": True}, {"name": "auto"}, {"name": "fd"}]
)
def test_many_parameter_values_in_a_recursive_model(entry):
    at = [1.3, 1.5, 1.8]
    summary = tables(CASES["queue"].config({**entry, "samples": 50_000}, at={"t": at}))["summary"]
    mean = np.vectorize(lambda t: mm1_mean_time(t, 6))
    assert_near(summary[summary["quantity"] == "mean"], mean(at), 0.02)
    assert_near(derivatives(summary), (mean(np.add(at, 1e-5)) - mean(np.add(at, -1e-5))) / 2e-5, 0.08)
    assert list(derivatives(summary)["at"]) == at


def test_lr_reweights_one_sample_of_a_compound():
    case, at = CASES["claim size"], np.array([0.8, 1.3])
    config = case.config({"name": "lr", "samples": 100_000}, at=at)
    assert len(build(config).plans["lr"].readings.passes) == 1
    exact = [(case.mean(t + 1e-5) - case.mean(t - 1e-5)) / 2e-5 for t in at]
    assert_near(derivatives(tables(config)["summary"]), exact, 0.02)


def test_parameters_share_one_pass_and_each_gets_its_own_method():
    model = {
        "parameters": {"rate": 2, "level": 1.5, "price": 3},
        "inputs": {"n": "poisson(mean=rate)", "x": NORMAL},
        "output": "price * n * (x < level)",
    }
    config = {"task": "sensitivity", "model": model, "estimator": {"samples": 50_000}}
    method = build(config).plans["auto"]
    assert len(method.readings.passes) == 1
    assert [each.trial.method for each in method.decisions] == ["lr", "conditional", "ipa"]
    exact = [3 * Phi(1.5), 6 * np.exp(-(1.5**2) / 2) / np.sqrt(2 * np.pi), 2 * Phi(1.5)]
    assert_near(derivatives(tables(config)["summary"]), exact, 0.04)


def test_auto_has_the_least_variance_where_the_choice_matters():
    entries = [{"name": each, "samples": 50_000} for each in ("auto", "lr", "glr", "conditional", "fd")]
    auto, *others = derivatives(tables(CASES["hierarchy"].config(entries))["summary"])["variance"]
    assert auto < 1.1 * min(others) < np.median(others) / 10


def test_a_named_pivot_is_used():
    entries = [{"name": "conditional", "pivot": each, "samples": 100_000} for each in "xy"]
    # Given y the estimate is y exp(-ty); given x it is x exp(-x/t) / t².
    exact = np.array([2 / (1 + 2 * 1.5) ** 3, 2 / (1 + 2 / 1.5) ** 3 / 1.5**4]) - 0.16**2
    found = derivatives(tables(CASES["threshold"].config(entries))["summary"])["variance"]
    np.testing.assert_allclose(found, exact, rtol=0.03)


def test_a_python_function_as_the_measure_of_a_recursion():
    case = Case(
        {"e": NORMAL},
        "previous + t + e",
        0.2,
        lambda t: 2 * Phi(4 * t / np.sqrt(4.5)) - 1,
        "glr",
        {"initial": 0},
        {"horizon": 4, "measure": {"final": lambda output, scale=1.0: special.erf(scale * output)}},
    )
    assert_near(
        derivatives(tables(case.config({"name": "glr", "samples": 50_000}))["summary"]), case.derivative, 0.03
    )


def test_a_threshold_on_a_count_moves_no_probability():
    case = Case(
        {"n": "poisson(mean=4)", "x": EXP}, "t * x * (n > t)", 2.5, lambda t: t * special.pdtrc(2, 4), "ipa"
    )
    assert_near(
        derivatives(tables(case.config({"name": "ipa", "samples": 20_000}))["summary"]), case.derivative, 0.01
    )
