"""Times with their causes, lives that never end, and values that are on an atom up to their last digit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import fitted, loglik, said
from zoo import integral

import glrsim

ROWS = 150
CENSORED = {"columns": ["t", "cause"], "censored": [{"right": "seen == 0"}, None]}
TWO = {
    "parameters": {"k": 1, "s": 8, "r": 0.1},
    "inputs": {"a": "weibull(shape=k, scale=s)", "b": "exponential(rate=r)"},
}
CURE = {
    "parameters": {"p": 0.5, "k": 1.5, "s": 5},
    "inputs": {"cured": "bernoulli(p=p)", "life": "weibull(shape=k, scale=s)"},
    "output": "if(cured, inf, life)",
}
DEMAND = {"parameters": {"k": 2, "s": 8}, "inputs": {"demand": "gamma(shape=k, scale=s)"}}


def fit(model, table, data, **more):
    pd.DataFrame(table).to_csv("rows.csv", index=False)
    data = {"file": "rows.csv", **data}
    return glrsim.run({"model": model, "data": data, "fit": list(model["parameters"]), "seed": 1, **more})


def assert_exact(result, log_terms, within=1e-4, errors=None):
    """`within` is in log-likelihood, and `errors` in standard errors."""
    rows = fitted(result)
    exact = optimize.minimize(
        lambda x: -log_terms(*x).sum(), rows["estimate"], method="Nelder-Mead", tol=1e-7
    )
    assert rows["converged"].all()
    assert (abs(rows["estimate"] - exact.x) < (errors or 10 * within) * rows["std_error"]).all()
    assert loglik(result)["estimate"] == pytest.approx(-exact.fun, abs=within)


def first_of(times, generator):
    """The rows of a study that ends at a random time."""
    end, first = generator.uniform(3, 25, ROWS), np.min(times, 0)
    cause = np.where(first < end, np.argmin(times, 0) + 1, np.nan)
    return {"t": np.minimum(first, end), "cause": cause, "seen": 1 * (first < end), "end": end}


def by_hazards(laws, t, cause, seen, **_):
    """An unknown cause is any of them."""
    hazard = sum(law.pdf(t) / law.sf(t) * ((cause == j) | np.isnan(cause)) for j, law in enumerate(laws, 1))
    return sum(law.logsf(t) for law in laws) + seen * np.log(hazard)


def two_laws(k, s, r):
    return [stats.weibull_min(k, scale=s), stats.expon(scale=1 / r)]


def two_risks():
    generator = np.random.default_rng(1)
    return first_of([law.rvs(ROWS, random_state=generator) for law in two_laws(2, 10, 0.08)], generator)


def test_three_risks_with_a_covariate_unknown_causes_and_late_entry():
    generator = np.random.default_rng(1)
    x = generator.normal(size=ROWS)

    def laws(b, k, m):
        return [
            stats.weibull_min(2, scale=10 * np.exp(b * x)),
            stats.gamma(k, scale=4),
            stats.lognorm(0.8, scale=np.exp(m)),
        ]

    rows = first_of([law.rvs(ROWS, random_state=generator) for law in laws(0.4, 3, 2.5)], generator)
    rows["cause"][::5], entry = np.nan, 0.3 * rows["t"] * generator.random(ROWS)
    model = {
        "parameters": {"b": 0, "k": 2, "m": 2},
        "inputs": {
            "u": "weibull(shape=2, scale=10 * exp(b * x))",
            "v": "gamma(shape=k, scale=4)",
            "w": "lognormal(mu=m, sigma=0.8)",
        },
        "output": ["if(u < v and u < w, 1, if(v < w, 2, 3))", "min(u, v, w)"],
    }
    data = {
        "columns": ["cause", "t"],
        "censored": [None, {"right": "seen == 0"}],
        "truncated": [None, {"below": "entry"}],
    }
    result = fit(model, {**rows, "x": x, "entry": entry}, data)
    assert_exact(result, lambda *x: by_hazards(laws(*x), **rows) - sum(y.logsf(entry) for y in laws(*x)))
    assert loglik(result)["std_error"] == 0
    assert set(result.tables["checks"]["component"]) == {2}  # the causes that are seen are no fair sample


def test_the_end_of_a_study_can_be_a_cause():
    rows = two_risks()
    model = {**TWO, "let": {"t": "min(a, b, end)"}, "output": ["t", "if(t == a, 1, if(t == b, 2, 0))"]}
    result = fit(model, {**rows, "cause": np.nan_to_num(rows["cause"])}, {"columns": ["t", "cause"]})
    assert_exact(result, lambda *x: by_hazards(two_laws(*x), **rows))


def test_a_rounded_time_has_its_cause():
    rows = pd.DataFrame(two_risks()).dropna()[:40]
    low, cause = np.floor(rows["t"].to_numpy()), rows["cause"].to_numpy()
    model = {"parameters": {"r": 0.1}, "output": ["min(a, b)", "if(a < b, 1, 2)"]}
    model["inputs"] = {"a": "weibull(shape=2, scale=10)", "b": TWO["inputs"]["b"]}

    def log_terms(r):
        laws = two_laws(2, 10, r)
        return np.log(integral(lambda t: np.exp(by_hazards(laws, t, cause[:, None], 1)), low, low + 1))

    data = {"columns": ["t", "cause"], "rounded": [{"down": 1}, None]}
    result = fit(model, {"t": low, "cause": cause}, data)
    # The score is a central difference, which is held to the 2% that a fit allows its numerical error.
    assert_exact(result, log_terms, errors=0.02)


def test_risks_can_share_a_frailty():
    generator = np.random.default_rng(1)
    frailty = generator.gamma(2, 0.5, ROWS)
    rows = first_of([generator.exponential(1 / (rate * frailty)) for rate in (0.1, 0.2)], generator)
    model = {
        "parameters": {"q": 0.2, "r": 0.1, "v": 1},
        "inputs": {
            "z": "gamma(shape=v, scale=1 / v)",
            "a": "exponential(rate=q * z)",
            "b": "exponential(rate=r * z)",
        },
        "output": ["min(a, b)", "2 - (a < b)"],
    }
    t, cause, seen = rows["t"], rows["cause"], rows["seen"]
    assert_exact(
        fit(model, rows, CENSORED),
        lambda q, r, v: seen * np.log(np.where(cause == 1, q, r)) - (v + seen) * np.log1p((q + r) * t / v),
    )


def test_tied_counts_have_the_cause_that_the_comparison_gives():
    a, b = np.random.default_rng(1).geometric([[0.1], [0.2]], (2, ROWS))
    t, inputs = np.minimum(a, b), {"a": "geometric(p=p)", "b": "geometric(p=q)"}
    model = {"parameters": {"p": 0.3, "q": 0.3}, "inputs": inputs, "output": ["min(a, b)", "a <= b"]}
    assert_exact(
        fit(model, {"t": t, "cause": 1 * (a <= b)}, {"columns": ["t", "cause"]}),
        lambda p, q: (t - 1) * np.log((1 - p) * (1 - q)) + np.log(np.where(a <= b, p, (1 - p) * q)),
    )


def test_a_cure_model_is_simulated_fitted_and_bootstrapped():
    censored = {"censored": {"right": "output >= 9"}}
    config = {"task": "simulate", "model": CURE, "data": {"simulate": ROWS, **censored}, "seed": 1}
    t = glrsim.run(config).tables["data"]["output"].to_numpy()
    result = fit(CURE, {"output": t}, censored, intervals="bootstrap", resamples=40)

    def log_terms(p, k, s):
        life = stats.weibull_min(k, scale=s)
        return np.log(np.where(t < 9, (1 - p) * life.pdf(t), p + (1 - p) * life.sf(t)))

    assert_exact(result, log_terms)
    assert "failed" not in said(result)


def test_lives_that_never_end_are_written_as_infinite_and_not_fitted_so():
    config = {"model": CURE, "data": {"simulate": 50}, "seed": 1}
    result = glrsim.run({"task": "simulate", **config}, "out")
    data = result.tables["data"]
    assert (np.isinf(data["output"]) == (data["cured"] == 1)).all()
    assert "infinite, and so is its mean" in said(result)
    with pytest.raises(glrsim.InputError, match="never end"):
        glrsim.run({**config, "fit": ["p"]})


def sales(sold, is_out):
    return lambda k, s: np.where(
        is_out, stats.gamma.logsf(sold, k, scale=s), stats.gamma.logpdf(sold, k, 0, s)
    )


@pytest.mark.parametrize(("decimals", "written"), [(12, "{:.10g}"), (12, "{:.6g}"), (2, "{:.2f}")])
def test_a_shelf_that_sells_out_is_refilled(decimals, written):
    level, rows = 60, []
    for demand in np.random.default_rng(1).gamma(4, 5, ROWS).round(decimals):
        rows.append((min(level, demand), demand >= level))
        level = 60 if demand >= level else level - demand
    sold, is_out = np.transpose(rows)
    state = {"level": {"initial": 60, "next": "if(previous >= level, 60, level - previous)"}}
    model = {**DEMAND, "initial": 0, "state": state, "output": "min(level, demand)"}
    assert_exact(fit(model, {"y": map(written.format, sold)}, {}), sales(sold, is_out), 1e-3)


def test_a_limit_that_the_last_row_sets():
    sold, demands = [20.0], np.random.default_rng(1).gamma(4, 5, ROWS)
    for demand in demands:
        sold.append(min(demand, 1.3 * sold[-1]))
    result = fit({**DEMAND, "output": "min(1.3 * previous, demand)"}, {"y": np.round(sold, 4)}, {})
    assert_exact(result, sales(sold[1:], demands > sold[1:]), 1e-3)


def test_a_limit_that_a_covariate_sets_with_and_without_a_hidden_state():
    generator = np.random.default_rng(1)
    value, demand = generator.uniform(100, 400, 60).round(2), generator.gamma(4, 5, 60)
    is_out = demand > 0.07 * value
    paid = np.where(is_out, 0.07 * value, demand.round(2))
    table = {"y": paid.round(2), "value": value}
    result = fit({**DEMAND, "output": "min(0.07 * value, demand)"}, table, {"column": "y"})
    assert_exact(result, sales(paid, is_out))
    hidden = {
        "parameters": {"s": 8},
        "inputs": {"demand": "gamma(shape=4, scale=s)", "w": "normal(mean=0, sd=0.001)"},
        "state": {"h": {"initial": 0, "next": "h / 2 + w"}},
        "output": "min(0.07 * value, demand * exp(h))",
    }
    result = fit(hidden, table, {"column": "y"})
    exact = sales(paid, is_out)(4, fitted(result)["estimate"].item()).sum()
    assert abs(loglik(result)["estimate"] - exact) < 4.5 * loglik(result)["std_error"] + 0.01 < 1


def test_a_value_that_is_clearly_past_an_atom_is_still_impossible():
    sold = np.append(np.minimum(np.random.default_rng(1).gamma(4, 5, 50), 25).round(2), 25.02)
    with pytest.raises(glrsim.RunError, match="row 51"):
        fit({**DEMAND, "output": "min(25, demand)"}, {"y": sold}, {})
