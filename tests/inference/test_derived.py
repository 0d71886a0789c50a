"""A function's interval is that of the same model with the function as a parameter."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import said

import glrsim

VALUES = np.random.default_rng(1).lognormal(1, 0.8, 20)
MODEL = {"parameters": {"mu": 0, "s": 1}, "inputs": {"x": "lognormal(mu=mu, sigma=s)"}, "output": "x"}


@pytest.fixture
def derive(run):
    def derive(texts, model=MODEL, **keys):
        keys = {"data": {"values": VALUES.tolist()}, "fit": list(model["parameters"]), **keys}
        result = run("fit", model, derived=texts, **keys)
        return result.summary.query("quantity in ('fitted', 'derived')").set_index("parameter"), result

    return derive


def test_an_extreme_quantile_has_its_profile_interval(derive):
    logs = np.log(VALUES)

    def excess(end):
        def cost(s):
            return -stats.norm.logpdf(logs, np.log(end) - 3 * s, s).sum()

        least = optimize.minimize_scalar(cost, bounds=(0.05, 9), method="bounded").fun
        return least + stats.norm.logpdf(logs, logs.mean(), logs.std()).sum() - stats.chi2.ppf(0.95, 1) / 2

    row, centre = derive({"far": "exp(mu + 3 * s)"})[0].loc["far"], np.exp(logs.mean() + 3 * logs.std())
    exact = [centre, *(optimize.brentq(excess, centre, centre * x) for x in (0.1, 20))]
    assert row[["estimate", "ci_low", "ci_high"]].tolist() == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("intervals", ["auto", "profile", "bootstrap"])
def test_a_function_of_one_parameter_keeps_its_ends(derive, intervals):
    table = derive({"precision": "1 / s^2", "twice": "2 * precision"}, intervals=intervals)[0]
    ends = table[["ci_low", "ci_high"]].astype(float)
    assert ends.loc["twice"].tolist() == pytest.approx((2 / ends.loc["s"][::-1] ** 2).tolist(), rel=0.02)


def test_a_ratio_whose_divisor_may_vanish_is_unbounded(derive):
    row = derive({"ratio": f"s / (mu - {np.log(VALUES).mean() - 0.05})"})[0].loc["ratio"]
    assert row["ci_high"] == np.inf


def test_a_function_in_steps_says_why_it_has_no_interval(derive):
    table, result = derive({"whole": "floor(10 * mu * s)"})
    assert table.loc["whole"][["std_error", "ci_low"]].isna().all()
    assert "moves in steps" in said(result)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"mu": "exp(mu)"}, "derived.mu: a parameter has this name"),
        ({"a": "exp(nu)"}, "derived.a: .*'nu'"),
        ({"a": "x + mu"}, "derived.a: .*'x'"),
        ({"a": "2 + 2"}, "no parameter that is fitted"),
    ],
)
def test_a_bad_entry_is_refused(derive, texts, message):
    with pytest.raises(glrsim.InputError, match=message):
        derive(texts)
