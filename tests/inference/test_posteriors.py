"""Posteriors, against conjugate ones and sums over grids."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal, special, stats
from support import fitted, said

import glrsim
from glrsim.inference.cubature import representatives
from glrsim.inference.mixtures import Mixture
from glrsim.streams import Stream

COUNTS = {"parameters": {"rate": 1}, "inputs": {"n": "poisson(rate)"}, "output": "n"}
NORMAL = {"parameters": {"m": 0, "s": 1}, "inputs": {"x": "normal(m, s)"}, "output": "x"}
WAITS = {"parameters": {"m": 1, "order": 5}, "inputs": {"x": "exponential(mean=m)"}, "output": "x"}
SERIES = {**NORMAL, "inputs": {"x": "normal(sd=s)"}, "initial": 0, "output": "m * previous + x"}
VALUES = np.random.default_rng(1).normal(3, 1, 30)
GAMMA = {"rate": "gamma(shape=2, rate=1)"}


@pytest.fixture
def posterior(run):
    def posterior(model, data, prior=None, **keys):
        source = data if isinstance(data, dict) else {"values": np.asarray(data).tolist()}
        return run("posterior", model, data=source, **({"prior": prior} if prior else {}), **keys)

    return posterior


def assert_means(result, exact, evidence=None):
    table = result.parameters.loc[list(exact)]
    assert result.summary["converged"].dropna().all()
    assert (table["mc_error"] < 0.015 * table["std_error"]).all()
    assert (
        abs(table["estimate"] - list(exact.values())) < 4.5 * table["mc_error"] + 1e-3 * table["std_error"]
    ).all()
    if evidence is not None:
        row = result.summary.query("quantity == 'log_evidence'").iloc[0]
        assert abs(row["estimate"] - evidence) < 4.5 * row["mc_error"] < 0.15


def on_grid(log_density, *axes):
    """The means and the log mass."""
    logs = log_density(*(points := np.meshgrid(*axes, indexing="ij")))
    mass = special.logsumexp(logs) + sum(np.log(x[1] - x[0]) for x in axes)
    return [float((special.softmax(logs) * x).sum()) for x in points], mass


def test_a_conjugate_posterior_with_all_that_follows_from_it(posterior):
    y = np.array([3, 0, 5, 2])
    result = posterior(COUNTS, y, GAMMA, derived={"none": "exp(-rate)"}, predict={"steps": 1})
    law, table = stats.gamma(12, scale=1 / 5), result.summary.set_index("quantity")
    evidence = special.gammaln(12) - 12 * np.log(5) - special.gammaln(y + 1).sum()
    assert_means(result, {"rate": law.mean()}, evidence)
    shape = table.loc["posterior", ["std_error", "ci_low", "ci_high"]].tolist()
    assert shape == pytest.approx([law.std(), *law.interval(0.95)], rel=0.01)
    assert abs(table["estimate"]["derived"] - (5 / 6) ** 12) < 4.5 * table["mc_error"]["derived"] < 0.002
    assert (
        table.loc["prediction", ["ci_low", "ci_high"]].tolist()
        == stats.nbinom(12, 5 / 6).ppf([0.025, 0.975]).tolist()
    )
    assert list(result.tables["draws"]) == ["chain", "draw", "rate"]
    assert stats.kstest(result.tables["draws"]["rate"], law.cdf).statistic < 0.02
    assert result.to_arviz().posterior["rate"].shape == (4, 1000)
    assert {"posterior", "summaries"} <= {each.get_label() for each in result.plot()}


def test_a_dirichlet_prior_gives_shares(posterior):
    model = {"parameters": {"p": [0.3, 0.3, 0.4]}, "inputs": {"k": "categorical(p=p)"}, "output": "k"}
    result = posterior(model, [1, 1, 3, 1, 2], {"p": "dirichlet([1, 2, 3])"})
    evidence = special.gammaln([4, 3, 4, 6]).sum() - special.gammaln([1, 2, 3, 11]).sum()
    assert_means(result, {"p[1]": 4 / 11, "p[2]": 3 / 11, "p[3]": 4 / 11}, evidence)


def test_separate_modes_get_their_masses(posterior):
    x = np.random.default_rng(2).uniform(0, 10, 10)
    y = np.random.default_rng(3).normal(np.sin(3 * x), 0.8)
    model = {"parameters": {"w": 1}, "inputs": {"e": "normal(sd=0.8)"}, "output": "sin(w * x) + e"}
    result = posterior(
        model, {"values": y.tolist(), "covariates": {"x": x.tolist()}}, {"w": "uniform(0, 10)"}
    )
    (mean,), mass = on_grid(
        lambda w: stats.norm.logpdf(y, np.sin(w[:, None] * x), 0.8).sum(1), np.arange(0.0005, 10, 0.001)
    )
    assert_means(result, {"w": mean}, mass - np.log(10))


def test_a_bound_on_another_parameter_cuts_the_prior_as_a_whole(posterior):
    model = {"parameters": {"a": 0, "b": 1}, "inputs": {"e": "normal()"}, "output": ["a + e"]}
    result = posterior(model, [0.5], {"a": "normal()", "b": "normal()"}, fit={"b": {"bounds": ["a", None]}})
    axis = np.arange(-7, 7, 0.01)
    (a,), mass = on_grid(
        lambda a: stats.norm.logpdf(a) + stats.norm.logpdf(0.5, a) + stats.norm.logsf(a), axis
    )
    assert_means(result, {"a": a}, mass + np.log(2))
    assert (result.tables["draws"].eval("b > a")).all()


def test_a_funnel_is_followed_into_its_neck(posterior):
    y, errors = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    model = {
        "parameters": {"mu": 0, "tau": 5, "own": {"each": "k", "value": 0}},
        "inputs": {"e": "normal(sd=se)"},
        "output": "own + e",
    }
    data = {"file": pd.DataFrame({"y": y, "se": errors, "k": range(8)}), "column": "y"}
    result = posterior(model, data, {"mu": "normal(0, 5)", "tau": "half_normal(5)", "own": "normal(mu, tau)"})

    def density(mu, tau):
        rows = stats.norm.logpdf(y, mu[..., None], np.hypot(errors, tau[..., None])).sum(-1)
        return rows + stats.norm.logpdf(mu, 0, 5) + stats.halfnorm.logpdf(tau, 0, 5)

    (mu, tau), mass = on_grid(density, np.arange(-20, 30, 0.2), np.arange(0.05, 30, 0.1))
    assert_means(result, {"mu": mu, "tau": tau}, mass)


def test_many_skewed_parameters_go_to_hamiltonian_chains(posterior):
    y = np.random.default_rng(4).poisson(0.3, 48)
    model, data = (
        {**COUNTS, "parameters": {"rate": {"each": "k", "value": 1}}},
        pd.DataFrame({"y": y, "k": range(48)}),
    )
    result = posterior(
        model, {"file": data, "column": "y"}, {"rate": "gamma(shape=1, rate=1)"}, chains=2, precision=0.04
    )
    table = result.parameters
    assert set(result.tables["chains"]["method"]) == {"Hamiltonian Monte Carlo"}
    assert (abs(table["estimate"] - (1 + y) / 2) < 4.5 * table["mc_error"]).all()
    assert (table["mc_error"] < 0.05 * table["std_error"]).all()
    assert result.summary["estimate"].iloc[-1] == pytest.approx(stats.geom.logpmf(y + 1, 0.5).sum(), abs=0.3)


@pytest.mark.parametrize("estimator", ["auto", {"name": "auto", "max_particles": 4096}])
def test_a_hidden_state_by_an_exact_filter_or_by_particles(posterior, estimator):
    generator, lags = np.random.default_rng(5), np.subtract.outer(range(12), range(12))
    y = generator.normal(signal.lfilter([1], [1, -0.7], generator.normal(size=12)))
    model = {"parameters": {"r": 0.5}, "inputs": {"e": "normal()", "z": "normal()"}, "output": "h + z"}
    model["state"] = {"h": {"initial": 0, "next": "r * h + e"}}

    def density(r):
        root = np.tril(r ** np.abs(lags))
        return stats.multivariate_normal.logpdf(y, cov=root @ root.T + np.eye(12))

    (mean,), mass = on_grid(np.vectorize(density), np.arange(0.0025, 1, 0.005))
    assert_means(posterior(model, y, {"r": "uniform(0, 1)"}, estimator=estimator), {"r": mean}, mass)


def test_a_parameter_without_a_mean_reports_none(posterior):
    result = posterior({**NORMAL, "inputs": {"x": "normal(m)"}}, VALUES, {"m": "flat", "s": "cauchy(0, 1)"})
    assert np.isnan(result.parameters["estimate"]["s"])
    assert "s has no mean" in said(result)
    assert "log_evidence" not in set(result.summary["quantity"])


def test_fifty_updates_end_where_all_the_rows_at_once_do(posterior):
    y = signal.lfilter([1], [1, -0.6], np.random.default_rng(6).normal(size=200))
    result, methods = posterior(SERIES, y[:50], {"m": "normal()"}, chains=2), []
    for first in range(50, 200, 3):
        result = posterior(SERIES, y[first : first + 3], prior_from=result, chains=2)
        methods += result.tables["chains"]["method"].tolist()
    before = np.append(0, y[:-1])
    evidence = stats.multivariate_normal.logpdf(y, cov=np.outer(before, before) + np.eye(200))
    assert_means(result, {"m": before @ y / (1 + before @ before)}, evidence)
    assert 80 < methods.count("reweighting") < 100


def test_a_stored_posterior_is_updated_and_predicts():
    config = {"task": "posterior", "model": COUNTS, "seed": 1}
    glrsim.run(
        config | {"data": {"values": [3, 0]}, "prior": GAMMA, "fit": {"rate": {"bounds": [0, np.inf]}}},
        "first",
        jobs=1,
    )
    glrsim.run(config | {"data": {"values": [5, 2]}, "prior_from": "first"}, "second", jobs=1)
    assert_means(stored := glrsim.load("second"), {"rate": 12 / 5})
    assert stored.predict(steps=1)["estimate"].item() == pytest.approx(12 / 5, rel=0.02)
    other = {**COUNTS, "inputs": {"n": "poisson(2 * rate)"}}
    with pytest.raises(glrsim.InputError, match="of another model, as its 'inputs' differs"):
        glrsim.run(config | {"model": other, "data": {"values": [1]}, "prior_from": "second"})


def test_later_tasks_use_the_draws(posterior, run):
    y = np.random.default_rng(7).exponential(10, 8)
    source, law = posterior(WAITS, y, {"m": "flat"}), stats.invgamma(7, scale=y.sum())
    best = run(
        "optimize", WAITS, over=["order"], maximize="mean(10 * min(order, x) - order)", parameters_from=source
    )
    assert best.parameters["estimate"].item() == pytest.approx(y.sum() * (0.1 ** (-1 / 7) - 1), rel=0.01)
    row = run("distribution", WAITS, quantiles=0.9, parameters_from=source).summary.iloc[0]
    exact = np.log(10) * np.array([law.mean(), *law.interval(0.95)])
    assert row[["estimate", "ci_low", "ci_high"]].tolist() == pytest.approx(exact, rel=0.02)


def test_posteriors_are_compared_by_evidence(posterior):
    results = [posterior(COUNTS, [4], {"rate": f"exponential(mean={x})"}) for x in (4, 1)]
    exact = stats.geom.pmf(5, [1 / 5, 1 / 2])
    assert glrsim.compare(*results).fits["probability"].tolist() == pytest.approx(
        exact / exact.sum(), abs=0.005
    )


FLAT = {"m": "flat", "s": "flat"}


@pytest.mark.parametrize(
    ("model", "data", "keys", "message"),
    [
        (NORMAL, VALUES[:2], {"prior": FLAT}, "improper"),
        ({**NORMAL, "inputs": {"x": "normal(m + s)"}}, VALUES, {"prior": FLAT}, "improper"),
        ({**NORMAL, "inputs": {"x": "normal(m * s)"}}, VALUES, {"prior": FLAT}, "improper"),
        ({**NORMAL, "inputs": {"x": "student_t(s, 3)"}}, VALUES, {"prior": {"s": "flat"}}, "improper"),
        (
            {**NORMAL, "inputs": {"x": "uniform(0, 9 * s)"}},
            [1, 5, 2],
            {"prior": {"s": "uniform(0, 0.4)"}},
            "rules out.*row 2",
        ),
        (NORMAL, VALUES, {"prior": {"m": "flat"}, "fit": ["s"]}, "s has no prior"),
        (NORMAL, VALUES, {"prior": {"m": "poisson(2)"}}, "needs a density"),
        (NORMAL, VALUES, {"prior": {"mu": "flat"}}, "prior.mu: .*no such parameter"),
        (NORMAL, VALUES, {"prior": {"m": "normal(s)", "s": "lognormal(mu=m)"}}, "rest on each other"),
        (NORMAL, VALUES, {"prior": {"s": "uniform(5, 6)"}, "fit": {"s": {"bounds": [0, 2]}}}, "no mass"),
        (NORMAL, VALUES, {"prior": FLAT, "intervals": "wald"}, "no use for it"),
        (NORMAL, VALUES, {}, "'prior' is missing"),
    ],
)
def test_what_has_no_posterior_is_refused(posterior, model, data, keys, message):
    with pytest.raises(glrsim.InputError, match=message):
        posterior(model, data, **keys)


def test_a_fit_keeps_to_a_bound_on_another_parameter(run):
    model = {"parameters": {"a": 0, "b": 1}, "inputs": {"e": "normal()"}, "output": "if(late, b, a) + e"}
    data = {"values": (VALUES - np.repeat([0, 1], 15)).tolist(), "covariates": {"late": [0] * 15 + [1] * 15}}
    result = run("fit", model, data=data, fit={"a": {}, "b": {"bounds": ["a", None]}})
    assert fitted(result)["estimate"].tolist() == pytest.approx([VALUES.mean() - 0.5] * 2, abs=1e-3)
    assert fitted(result)["std_error"].tolist() == pytest.approx([30**-0.5] * 2, rel=1e-3)
    assert "sits on the bound b = a" in said(result)


@pytest.mark.parametrize(
    ("law", "output", "exact"),
    [
        ("cauchy(1, 2)", "x", stats.cauchy(1, 2)),
        ("half_normal(2)", "x", stats.halfnorm(0, 2)),
        ("dirichlet([1, 2, 3])", "x[2]", stats.beta(2, 4)),
    ],
)
def test_the_laws_of_priors_serve_as_inputs(run, law, output, exact):
    drawn = run("simulate", {"inputs": {"x": law}, "output": output}, data={"simulate": 5000}).tables["data"]
    assert stats.kstest(drawn["output"], exact.cdf).pvalue > 1e-3


def test_a_mixture_draws_from_its_own_density():
    mixture = Mixture(
        np.array([0.3, 0.7]), np.array([[0.0, 0], [3, 1]]), np.array([np.eye(2), [[2, 0], [1, 0.5]]])
    )
    points, other = mixture.draws(4096, Stream(1), 8), stats.multivariate_normal([1, 0], 4)
    assert np.exp(other.logpdf(points) - mixture.log_density(points)).mean() == pytest.approx(1, abs=0.02)
    line = Mixture.single(np.ones(1), np.full((1, 1), 2.0))
    assert integrate.quad(lambda x: np.exp(line.log_density(np.array([[x]])))[0], -np.inf, np.inf)[
        0
    ] == pytest.approx(1)


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(1, 14))
def test_a_few_draws_have_the_moments_of_all(seed, size):
    draws = np.random.default_rng(seed).gamma(2, size=(400, size))
    places, weights = representatives(draws)
    assert len(places) <= 66
    assert weights @ draws[places] ** 2 == pytest.approx(np.mean(draws**2, 0), rel=1e-6)
