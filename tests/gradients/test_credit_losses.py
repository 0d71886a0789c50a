"""The law of a portfolio's loss, its scenarios, and derivatives in its rates and losses."""

import numpy as np
import pytest
from estimator_rows import assert_rows, result_of, slope, tail_measures
from gradients import credit_values as exact
from scipy import integrate, stats

import glrsim

NAMES = {"losses": exact.LOSSES.tolist(), "rates": exact.RATES.tolist(), "maturity": 1.5}
SECOND = np.arange(5) == 1


def cdo(copula="clayton", tranche=(0.12, 0.53)):
    return {"name": "cdo", "copula": copula, "tranche": list(tranche), **NAMES}


def sampled(*names, samples=2**16):
    return [{"name": name, "samples": samples} for name in names]


@pytest.mark.parametrize("copula", ["clayton", "amh"])
def test_a_tranche_in_a_rate_and_a_loss(copula):
    def value(theta=0.5, rate=0.0, loss=0.0):
        changed = {"losses": exact.LOSSES + loss * SECOND, "rates": exact.RATES + rate * SECOND}
        return exact.cdo(copula, theta, (0.12, 0.53), **changed)

    rows = {("mean", ""): value(), ("derivative", "rates[2]"): slope(lambda x: value(rate=x), 0)}
    rows["derivative", "losses[2]"] = slope(lambda x: value(loss=x), 0)
    estimators = ["exact", *sampled("auto", "lr"), {"name": "fd", "step": 0.04, "samples": 2**17}]
    result = result_of("sensitivity", cdo(copula), wrt=["rates", "losses[2]"], estimator=estimators[:3])
    assert_rows(result, rows, cap=0.07)
    assert_rows(
        result_of("sensitivity", cdo(copula), wrt="rates[2]", estimator=estimators[3]),
        dict([*rows.items()][:2]),
        0.1,
    )
    second = {
        ("second_derivative", "theta, rates[2]"): slope(
            lambda t: slope(lambda x: value(t, x), 0, 1e-3), 0.5, 1e-3
        ),
        ("second_derivative", "rates[2]"): slope(lambda y: slope(lambda x: value(rate=x), y, 1e-3), 0, 1e-3),
    }
    result = result_of(
        "sensitivity", cdo(copula), wrt=["theta", "rates[2]"], order=2, estimator=estimators[:2]
    )
    assert_rows(result, second, cap=0.5, digits=1e-4)


def test_a_swap_in_a_rate_and_a_loss(monkeypatch):
    rates, losses, default_sets = exact.RATES, exact.LOSSES, exact.default_sets

    def value(rate=0.0, loss=0.0):
        monkeypatch.setattr(exact, "LOSSES", losses + loss * SECOND)
        monkeypatch.setattr(exact, "default_sets", lambda *given: default_sets(*given, rates + rate * SECOND))
        return exact.bds("clayton", 0.5, 2, "net")

    terms = {"kth": 2, "leg": "net", "interest": 0.2, "premiums": [0.1, 0.3], "premium_dates": [0.4, 1.2]}
    model = {"name": "bds", **NAMES, **terms}
    rows = {
        ("derivative", "rates[2]"): slope(value, 0),
        ("derivative", "losses[2]"): slope(lambda x: value(0, x), 0),
    }
    estimators = sampled("auto") + sampled("lr", samples=2**18)
    assert_rows(result_of("sensitivity", model, wrt=["losses", "rates"], estimator=estimators), rows, cap=0.2)


@pytest.mark.parametrize("copula", ["clayton", "amh"])
def test_the_law_of_the_loss(copula):
    def tail(theta=0.5, loss=0.0):
        sets, chances = exact.default_sets(copula, theta, np.full(5, 1.5))
        values = sets @ (exact.LOSSES + loss * SECOND)
        return np.array([chances[values < 1.01].sum(), *tail_measures(values, chances, 0.85)])

    rows = dict(zip([("cdf", ""), ("quantile", ""), ("shortfall", "")], tail(), strict=True))
    rows |= {
        ("cdf_derivative", "theta"): slope(tail, 0.5)[0],
        ("shortfall_derivative", "theta"): slope(tail, 0.5)[2],
    }
    rows["shortfall_derivative", "losses[2]"] = slope(lambda x: tail(loss=x), 0)[2]
    keys = {"at": 1.01, "quantiles": 0.85, "shortfalls": 0.85, "wrt": ["theta", "losses[2]"]}
    result = result_of("distribution", cdo(copula, (0, 1)), estimator=["auto", *sampled("auto")], **keys)
    assert_rows(result, rows, cap=0.15, digits=1e-6)


def test_many_equal_names_give_a_mixed_binomial():
    model = {"name": "cdo", "losses": [0.6] * 125, "rates": [0.02] * 125, "maturity": 5, "tranche": [0, 1]}

    def given(frailty):
        return stats.binom.cdf(30, 125, -np.expm1(-frailty * np.expm1(0.05))) * stats.gamma.pdf(frailty, 2)

    assert_rows(
        result_of("distribution", model, at=18), {("cdf", ""): integrate.quad(given, 0, 40)[0]}, cap=0
    )


def test_named_tranches_add_up_to_the_expected_loss():
    measures = {"junior": {"tranche": [0, 0.2]}, "senior": {"tranche": [0.2, 1]}}
    summary = result_of("sensitivity", cdo(), measure=measures, estimator=["exact", *sampled("auto")]).summary
    expected = exact.LOSSES @ -np.expm1(-1.5 * exact.RATES)
    totals = summary.groupby(["estimator", "quantity"])["estimate"].sum().to_numpy()
    assert totals == pytest.approx([0, expected] * 2, abs=1e-3)


def test_scenarios_have_exponential_times_and_the_contracts_payment():
    result = result_of("simulate", cdo(), data={"simulate": 5000})
    data = result.tables["data"]
    assert stats.kstest(data["time[2]"], stats.expon(scale=1 / 0.9).cdf).pvalue > 1e-3
    assert data["loss"].to_numpy() == pytest.approx((data.filter(like="time[") <= 1.5) @ exact.LOSSES)
    assert_rows(result, {("mean", "payment"): exact.cdo("clayton", 0.5, (0.12, 0.53))})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task": "fit"}, "share one frailty"),
        ({"wrt": "rates[6]"}, r"up to rates\[5\]"),
        ({"wrt": "rates", "estimator": "glr"}, "none for the rates"),
        ({"wrt": "losses", "order": 2}, "linear in the losses"),
        ({"measure": {"final": "loss"}}, "name their terms"),
        ({"measure": {"a": {"kth": 2}}}, "Choose from: maturity, tranche"),
        ({"model": "bds", "estimator": "exact"}, "times of the defaults"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(glrsim.InputError, match=message):
        glrsim.explain({"task": "sensitivity", "model": cdo()} | keys)
