"""Random effects, against integrals that are written out here."""

from pathlib import Path

import numpy as np
import pytest
from likelihood.references import exact_fit, gradient
from scipy import special, stats
from support import fitted, loglik, said

import glrsim
from glrsim.errors import InputError
from glrsim.streams import Stream
from glrsim.tasks.registry import make_task

SUBJECTS, VISITS = 40, 5
WHO, X = np.repeat(np.arange(SUBJECTS), VISITS), np.tile(np.linspace(-1, 1, VISITS), SUBJECTS)
LOGIT = {
    "parameters": {"level": 0, "slope": 0, "sd": 1},
    "per_subject": {"a": "normal(mean=level, sd=sd)"},
    "inputs": {"y": "bernoulli(p=1 / (1 + exp(-a - slope * x)))"},
    "output": "y",
}


def config_of(folder, model, columns, data=None, **keys):
    table = np.column_stack(list(columns.values()))
    np.savetxt(folder / "z.csv", table, delimiter=",", header=",".join(columns), comments="")
    data = {"file": str(folder / "z.csv"), "column": "z", "subject": "who", **(data or {})}
    return {"model": model, "data": data, "fit": list(model["parameters"]), "seed": 1, **keys}


def on_grid(log_rows, size, subjects=SUBJECTS, nodes=81):
    """By the trapezoid rule. `log_rows` maps `size` standard normals (K, 1) to log densities (K, rows)."""
    line = np.linspace(-7, 7, nodes)
    grid = np.reshape(np.meshgrid(*[line] * size), (size, -1, 1))
    log_weight = (stats.norm.logpdf(grid) + np.log(line[1] - line[0])).sum(0)
    return special.logsumexp(
        log_rows(*grid).reshape(len(log_weight), subjects, -1).sum(2) + log_weight, 0
    ).sum()


def assert_is_exact(result, exact):
    rows = fitted(result)
    estimate, errors, _ = exact_fit(exact, rows["estimate"].to_numpy())
    assert rows["converged"].all(), said(result)
    assert (rows["mc_error"] < 0.003 * errors).all()
    assert (abs(rows["estimate"] - estimate) < 0.02 * errors).all()
    np.testing.assert_allclose(rows["std_error"], errors, rtol=0.01)
    assert loglik(result)["estimate"] == pytest.approx(exact(rows["estimate"].to_numpy()), abs=0.005)


@pytest.fixture(scope="module")
def answers():
    generator = np.random.default_rng(1)
    return 1.0 * (generator.random(len(X)) < special.expit(generator.normal(0.3, 1.5, SUBJECTS)[WHO] + X))


@pytest.mark.parametrize("as_state", [False, True])
def test_a_logit_with_a_random_intercept(tmp_path, answers, as_state):
    model = dict(LOGIT)
    if as_state:
        model["state"] = {"a": {"initial": model.pop("per_subject")["a"], "next": "a"}}
    order = np.arange(len(X)).reshape(SUBJECTS, VISITS).T.ravel()  # a panel sorted by time
    result = glrsim.run(config_of(tmp_path, model, {"z": answers[order], "who": WHO[order], "x": X[order]}))

    def exact(theta):
        return on_grid(
            lambda u: special.log_expit((2 * answers - 1) * (theta[0] + theta[2] * u + theta[1] * X)), 1
        )

    assert_is_exact(result, exact)
    assert stats.kstest(result.tables["diagnostics"]["pit"], "uniform").pvalue > 0.01


def test_a_gamma_frailty_with_censored_times_has_its_closed_form(tmp_path):
    generator = np.random.default_rng(2)
    times = generator.exponential(1 / (generator.gamma(2, 1 / 2, SUBJECTS)[WHO] * np.exp(0.5 * X)))
    z, died = np.minimum(times, 2), 1.0 * (times < 2)
    model = {
        "parameters": {"k": 1, "rate": 1, "b": 0},
        "per_subject": {"w": "gamma(shape=k, rate=k)"},
        "inputs": {"t": "exponential(rate=w * rate * exp(b * x))"},
        "output": "t",
    }
    columns = {"z": z, "who": WHO, "x": X, "died": died}
    result = glrsim.run(config_of(tmp_path, model, columns, {"censored": {"right": "died == 0"}}))

    def posterior(theta):
        hazard = theta[1] * np.exp(theta[2] * X)
        return theta[0] + np.bincount(WHO, died), theta[0] + np.bincount(WHO, hazard * z), hazard

    def exact(theta):
        (shape, rate, hazard), k = posterior(theta), theta[0]
        by_subject = special.gammaln(shape) - special.gammaln(k) + k * np.log(k) - shape * np.log(rate)
        return died @ np.log(hazard) + by_subject.sum()

    assert_is_exact(result, exact)
    shape, rate, _ = posterior(fitted(result)["estimate"].to_numpy())
    last = result.tables["filtered"][VISITS - 1 :: VISITS]
    np.testing.assert_allclose(last["mean"], shape / rate, rtol=0.01)
    np.testing.assert_allclose(last["high"], stats.gamma.ppf(0.975, shape, scale=1 / rate), rtol=0.03)


def likelihood_at(config, theta):
    task = make_task({key: value for key, value in config.items() if key != "seed"}, Path())
    (pilot,) = next(iter(task.plans.values())).likelihoods(task.source.sample(Stream(0)))
    tuned = pilot.tuned(np.array(theta), 4096, Stream(1))
    return tuned, tuned.objective(2**14, Stream(2))(np.array(theta))


@pytest.mark.parametrize("subjects", [SUBJECTS, 4])
def test_counts_with_a_correlated_intercept_and_slope(tmp_path, subjects):
    generator, who, x = np.random.default_rng(3), WHO[: subjects * VISITS], X[: subjects * VISITS]
    z = generator.poisson(
        np.exp(generator.normal(0.5, 0.6, subjects)[who] + generator.normal(0, 0.4, subjects)[who] * x)
    )
    model = {
        "parameters": {"level": 0.4, "sd": 0.5, "link": 0.2, "spread": 0.4},
        "per_subject": {"a": "normal(level, sd)", "b": "normal(link * a, spread)"},
        "inputs": {"y": "poisson(mean=exp(a + b * x))"},
        "output": "y",
    }

    def exact(theta):
        def log_rows(u, v):
            a = theta[0] + theta[1] * u
            return stats.poisson.logpmf(z, np.exp(a + (theta[2] * a + theta[3] * v) * x))

        return on_grid(log_rows, 2, subjects, 57)

    theta = list(model["parameters"].values())
    likelihood, found = likelihood_at(config_of(tmp_path, model, {"z": z, "who": who, "x": x}), theta)
    assert likelihood.is_exact
    assert found.loglik == pytest.approx(exact(theta), abs=0.005)
    np.testing.assert_allclose(found.score, gradient(exact, theta), atol=0.05)


INTEGRANDS = {
    "many effects": (
        {"per_subject": {"a": "normal(0, sd, copies=5)"}, "output": "sinh(sum(a)) + e"},
        lambda z, a: stats.norm.logpdf(z, np.sinh(5**0.5 * a), 0.5),
    ),
    "two hills": (
        {"per_subject": {"a": "normal(0, sd)"}, "output": "(a - 0.1)^2 + e"},
        lambda z, a: stats.norm.logpdf(z, (a - 0.1) ** 2, 0.5),
    ),
}


@pytest.mark.parametrize("name", INTEGRANDS)
def test_even_nodes_or_sobol_points_take_over_with_honest_errors(tmp_path, name):
    keys, log_rows = INTEGRANDS[name]
    generator = np.random.default_rng(4)
    z = np.abs(generator.normal(0, 1, SUBJECTS)[WHO] ** 2 + generator.normal(0, 0.5, len(WHO)))
    model = {"parameters": {"sd": 0.8}, "inputs": {"e": "normal(0, 0.5)"}, **keys}
    likelihood, found = likelihood_at(config_of(tmp_path, model, {"z": z, "who": WHO}), [0.8])

    def exact(theta):
        return on_grid(lambda u: log_rows(z, theta[0] * u), 1, nodes=801)

    assert likelihood.is_exact == (name == "two hills")
    if likelihood.is_exact:
        assert [found.loglik, *found.score] == pytest.approx(
            [exact([0.8]), *gradient(exact, [0.8])], abs=0.02
        )
        return
    assert abs(found.loglik - exact([0.8])) < 4 * found.loglik_error < 0.6
    error = found.score_deviations.std(ddof=1) / 4
    assert abs(found.score - gradient(exact, [0.8])) < 4 * error < 0.3 * np.linalg.norm(found.scores)


def test_an_earlier_output_is_one_more_covariate(tmp_path, answers):
    model = LOGIT | {"inputs": {"y": "bernoulli(p=1 / (1 + exp(-a - slope * previous)))"}}
    _, found = likelihood_at(config_of(tmp_path, model, {"z": answers, "who": WHO}), [0.1, 0.5, 1.2])
    table = answers.reshape(SUBJECTS, VISITS)
    signs, before = 2 * table[:, 1:].ravel() - 1, table[:, :-1].ravel()
    exact = on_grid(lambda u: special.log_expit(signs * (0.1 + 1.2 * u + 0.5 * before)), 1)
    assert found.loglik == pytest.approx(exact, abs=0.005)


def test_a_value_that_the_output_cannot_take_is_refused_with_its_line(tmp_path, answers):
    z = np.where(np.arange(len(X)) == 6, 2, answers)
    with pytest.raises(InputError, match=r"z.csv.*8.*cannot be 2"):
        glrsim.run(config_of(tmp_path, LOGIT, {"z": z, "who": WHO, "x": X}))


def test_subjects_that_do_not_differ_put_the_sd_on_its_bound(tmp_path):
    z = np.tile([0.0, 1, 2, 3, 4], SUBJECTS)
    model = {
        "parameters": {"level": 0, "sd": 1},
        "per_subject": {"a": "normal(level, sd)"},
        "inputs": {"y": "poisson(mean=exp(a))"},
        "output": "y",
    }
    result = glrsim.run(config_of(tmp_path, model, {"z": z, "who": WHO}))
    level = fitted(result).iloc[0]
    assert "sd sits on its bound 0" in said(result)
    assert (level["estimate"], level["std_error"]) == pytest.approx((np.log(2), z.sum() ** -0.5), rel=1e-3)
