import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from gradients import credit_values as exact
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import glrsim
from glrsim.gradients.credit import means as integrands
from glrsim.gradients.credit.movers import Movers
from glrsim.gradients.credit.scores import glr_weights
from glrsim.models.credit.contracts import Tranche
from glrsim.models.credit.copulas import CLAYTON, COPULAS, THETA, Copula, X, Y, draw_frailty
from glrsim.models.credit.scenarios import Portfolio
from glrsim.numerics.averaging import Chunk
from glrsim.streams import Stream
from glrsim.tasks.base import UnitStreams
from glrsim.tasks.registry import make_task

NAMES = {"losses": exact.LOSSES, "rates": exact.RATES, "maturity": 1.5}
CDO = {"name": "cdo", **NAMES, "tranche": [0.1, 0.5]}
BDS = {"name": "bds", **NAMES, "interest": 0.2, "premium_dates": [0.4, 1.2], "premiums": [0.1, 0.3]}
UNBIASED = [{"name": "auto"}, {"name": "glr"}, {"name": "lr"}, {"name": "lr", "baseline": True}]


def config(model, copula, theta, estimators, samples, **more):
    model = {**model, "copula": copula, "parameters": {"theta": theta}}
    entries = [{"samples": samples, **entry} for entry in estimators]
    return {"task": "sensitivity", "model": model, "estimator": entries, "seed": 7, **more}


def summary(*arguments, **more):
    result = glrsim.run(config(*arguments, **more), jobs=1)
    assert result.complete
    return result.summary


def assert_matches(table, truth, most_error):
    for label, rows in table.groupby("estimator"):
        assert (rows["std_error"] < most_error).all(), label
        assert (abs(rows["estimate"] - truth) < 4 * rows["std_error"] + 1e-7).all(), (label, truth, rows)


@pytest.mark.parametrize(
    ("copula", "theta"), [("clayton", 0.5), ("clayton", 4), ("clayton", 30), ("amh", 0.2), ("amh", 0.85)]
)
def test_cdo_matches_the_copula(copula, theta):
    differences = [{"name": "fd", "scheme": scheme} for scheme in ("forward", "central", "second_order")]
    table = summary(CDO, copula, theta, UNBIASED + differences * (theta < 1), 2**17)
    assert_matches(table, exact.with_derivative(lambda x: exact.cdo(copula, x), theta), 0.05)
    assert table.query("estimator == 'auto'")["std_error"].max() < 0.004


@pytest.mark.parametrize(("copula", "theta"), [("clayton", 1.2), ("amh", 0.6)])
@pytest.mark.parametrize(("kth", "leg"), [(1, "net"), (2, "protection"), (3, "premium"), (5, "net")])
def test_bds_matches_the_copula(copula, theta, kth, leg):
    pathwise = [{"name": "ipa"}] * ((copula, leg) == ("clayton", "premium"))
    table = summary({**BDS, "kth": kth, "leg": leg}, copula, theta, UNBIASED + pathwise, 2**17)
    assert_matches(table, exact.with_derivative(lambda x: exact.bds(copula, x, kth, leg), theta), 0.02)
    assert table.query("estimator == 'auto'")["std_error"].max() < 0.002


def test_independence_at_the_edge_of_amh_has_a_derivative():
    table = summary(CDO, "amh", 0, [{"name": "auto"}, {"name": "fd", "scheme": "forward"}], 2**16)
    assert_matches(table, exact.with_derivative(lambda x: exact.cdo("amh", x), 0.0), 0.03)


@pytest.mark.parametrize("numbers", ["common", "own_frailty", "independent"])
def test_differences_estimate_the_secant(numbers):
    table = summary(
        CDO, "clayton", 0.5, [{"name": "fd", "scheme": "forward", "step": 0.5, "numbers": numbers}], 2**17
    )
    here, there = exact.cdo("clayton", 0.5), exact.cdo("clayton", 1.0)
    assert_matches(table, [here, (there - here) / 0.5], 0.005)


def test_sharing_more_numbers_lowers_the_variance():
    entries = [{"name": "fd", "step": 0.01, "numbers": n} for n in ("common", "own_frailty", "independent")]
    variances = summary(CDO, "clayton", 0.5, entries, 2**15).query("quantity == 'derivative'")["variance"]
    common, own_frailty, independent = variances
    assert 20 * common < own_frailty < independent


@pytest.mark.parametrize("copula", COPULAS)
def test_python_payoff(copula):
    model = {"rates": exact.RATES, "payoff": lambda times: (times[:, 0] > 2) & (times[:, 3] > 1)}
    table = summary(model, copula, 0.7, [{"name": name} for name in ("auto", "glr", "lr", "fd")], 2**17)
    survival = np.exp(-exact.RATES[[0, 3]] * [2, 1])
    assert_matches(table, exact.with_derivative(lambda x: exact.copula(copula, x, survival), 0.7), 0.02)


def test_125_equal_names_match_a_mixture_of_binomials():
    def value(theta):
        frailty = special.gammaincinv(1 / theta, (np.arange(2000) + 0.5) / 2000)
        counts, chance = np.arange(126), -np.expm1(-frailty * np.expm1(theta * 0.05 * 2))
        return (stats.binom.pmf(counts, 125, chance[:, None]) @ (np.clip(counts, 5, 15) - 5)).mean()

    model = {
        "name": "cdo",
        "losses": [1] * 125,
        "rates": [0.05] * 125,
        "maturity": 2,
        "tranche": [0.04, 0.12],
    }
    assert_matches(summary(model, "clayton", 0.8, [{}], 2**14), exact.with_derivative(value, 0.8), 0.015)


def test_a_further_family_needs_only_its_entry(monkeypatch):
    """Clayton's copula again, in the parameter 1/θ."""
    shape = Copula(
        name="shape",
        bounds=(0.1, 100),
        generator=(1 + X) ** -THETA,
        hazard=sp.exp(X / THETA) - 1,
        log_density=(THETA - 1) * sp.log(Y) - Y - sp.loggamma(THETA),
        quantile=lambda u, theta: special.gammaincinv(theta, u),
    )
    monkeypatch.setitem(COPULAS, "shape", shape)
    table = summary(CDO, "shape", 1.5, UNBIASED, 2**16)
    assert_matches(table, exact.with_derivative(lambda x: exact.cdo("clayton", 1 / x), 1.5), 0.01)


def test_clayton_weights_are_the_printed_ones():
    """Example 4 of the GLR-U paper, in which x = −log(u) / y.

    The sign of r is the one that its equation 5 gives, and with which its printed d is −∂r/∂u.
    """
    r, d = glr_weights(CLAYTON)
    assert sp.simplify(r - sp.exp(-X * Y) * Y * (1 + X) * sp.log(1 + X) / THETA) == 0
    assert sp.simplify(d - (1 + (1 - (X + 1) * Y) * sp.log(1 + X)) / THETA) == 0


@pytest.mark.parametrize(
    "entry",
    [
        {"name": "auto"},
        {"name": "conditional"},
        {"name": "glr"},
        {"name": "lr", "baseline": 1},
        {"name": "ipa"},
        {"name": "fd"},
    ],
    ids=lambda entry: entry["name"],
)
def test_intervals_cover(entry):
    sobol = {"scrambles": 4} if entry["name"] == "auto" else {}
    model, value = CDO, lambda x: exact.cdo("clayton", x)
    if entry["name"] == "ipa":
        model, value = {**BDS, "kth": 3, "leg": "premium"}, lambda x: exact.bds("clayton", x, 3, "premium")
    table = glrsim.run(
        config(model, "clayton", 0.5, [{**entry, **sobol}], 2048, replications=500), jobs=1
    ).replications
    truth = np.tile(exact.with_derivative(value, 0.5), 500)
    covered = ((table["ci_low"] < truth) & (truth < table["ci_high"])).groupby(table["quantity"]).mean()
    assert covered.between(0.92, 0.98).all(), covered


def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        given = {
            "task": "sensitivity",
            "model": CDO,
            "estimator": {"name": "conditional", "samples": samples},
        }
        task = make_task(given, Path())
        tracemalloc.start()
        task.run(task.units()[0], UnitStreams(Stream(1), Stream(2)))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(2**20) < 1.2 * peak(2**16) + 2**20


@given(st.sampled_from(sorted(COPULAS)), st.floats(0, 1), st.floats(-4, 3), st.floats(0, 0.9))
def test_values_are_finite_and_inside_the_tranche(name, position, log_rate, attachment):
    copula = COPULAS[name]
    portfolio = Portfolio(
        copula, float(np.interp(position, [0, 1], copula.bounds)), 10**log_rate * exact.RATES
    )
    tranche = Tranche(exact.LOSSES, 2.0, attachment, attachment + 1)
    value, derivative = integrands.conditional(
        portfolio, tranche, Movers(("theta",), np.array([0]), 5)
    ).values(Chunk(6, 256, Stream(1).generator()))
    assert np.isfinite(derivative).all()
    assert ((value >= 0) & (value <= 1 + 1e-12)).all()


@given(st.floats(1e-3, 30), st.floats(1e-9, 1 - 1e-9))
def test_tabulated_frailty_is_the_gamma_quantile(theta, u):
    assert draw_frailty(CLAYTON, theta, np.array([u]))[0] == pytest.approx(
        stats.gamma.ppf(u, 1 / theta), rel=1e-5, abs=0
    )
