"""Filters that solve a row for an input of the move, against likelihoods that are written out here."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from likelihood.references import (
    LINEAR,
    autoregression_on_grid,
    forward,
    kalman,
    likelihood_of,
    linear_kalman,
    series_of,
    task_for,
)
from likelihood.test_particle_filter import assert_matches
from scipy import special, stats

import glrsim
from glrsim.likelihood.particle import likelihood as filters
from glrsim.likelihood.particle.array_filter import ArrayFilter, Tuning
from glrsim.likelihood.particle.compiled_filter import quickest_filter
from glrsim.streams import Stream
from glrsim.tasks.registry import make_task


@pytest.fixture(autouse=True)
def _nothing_compiled(monkeypatch):
    monkeypatch.setattr(filters, "quickest_filter", ArrayFilter)


def values_of(model):
    return np.array(list(model["parameters"].values()), dtype=float)


def from_file(folder, model, columns, /, **data):
    np.savetxt(
        folder / "z.csv",
        np.column_stack(list(columns.values())),
        delimiter=",",
        header=",".join(columns),
        comments="",
    )
    data = {"file": "z.csv", **data}
    config = {"model": model, "data": data, "fit": list(model["parameters"]), "estimator": "conditional"}
    return likelihood_of(make_task(config, folder))


def two_servers(z, a, s, theta):
    free, total = np.zeros((2, len(a[0]))), 0
    for value, gap in zip(z, a, strict=True):
        wait, other = np.maximum(np.sort(free, 0) - gap, 0)
        total, free = total + stats.expon.logpdf(value - wait, scale=1 / theta[1]), [0 * wait + value, other]
    return total


def tandem(z, a, s, theta):
    first, last, total = 0, 0, stats.expon.logpdf(s, scale=1 / theta[2]).sum(0) - stats.expon.logpdf(s).sum(0)
    for value, gap, service in zip(z, a, s, strict=True):
        first = np.maximum(first - gap, 0) + service
        total, last = (
            total + stats.expon.logpdf(value - np.maximum(first, last - gap), scale=1 / theta[1]),
            value,
        )
    return total


def departures(z, a, s, theta):
    stay, total = 0, 0
    for value, gap in zip(z, a, strict=True):
        service = value - np.maximum(gap - stay, 0)
        total, stay = total + stats.lognorm.logpdf(service, theta[1]), np.maximum(stay - gap, 0) + service
    return total


WAIT = "max(0, min(w1, w2) - a)"
SERVERS = {
    "parameters": {"lam": 0.9, "mu": 0.6},
    "inputs": {"a": "exponential(rate=lam)", "s": "exponential(rate=mu)"},
    "state": {
        "w1": {"initial": 0, "next": f"{WAIT} + s"},
        "w2": {"initial": 0, "next": "max(0, max(w1, w2) - a)"},
    },
    "output": "w1",
}
QUEUES = {
    "two servers": (SERVERS, two_servers),
    "two servers, with the rates outside the laws": (
        SERVERS
        | {
            "inputs": {"x": "exponential()", "y": "exponential()"},
            "let": {"a": "x / lam", "s": "y / mu"},
        },
        two_servers,
    ),
    "tandem": (
        {
            "parameters": {"lam": 0.9, "mu": 1.1, "nu": 1.2},
            "inputs": {
                "a": "exponential(rate=lam)",
                "r": "exponential(rate=nu)",
                "s": "exponential(rate=mu)",
            },
            "let": {"served": "max(0, first - a) + r"},
            "state": {
                "first": {"initial": 0, "next": "served"},
                "last": {"initial": 0, "next": "max(served, last - a) + s"},
            },
            "output": "last",
        },
        tandem,
    ),
    "departure gaps": (
        {
            "parameters": {"lam": 0.9, "sigma": 0.7},
            "inputs": {"a": "exponential(rate=lam)", "s": "lognormal(0, sigma)"},
            "state": {"stay": {"initial": 0, "next": "max(0, stay - a) + s"}},
            "output": "s + max(0, a - lag(stay))",
        },
        departures,
    ),
}


@pytest.mark.parametrize("name", QUEUES)
def test_a_queues_likelihood_and_score_match_an_integral_over_its_inputs(name):
    (model, given_inputs), z = QUEUES[name], [2.5, 3.0, 1.8, 2.6]
    a, s = -np.log(stats.qmc.Sobol(8, rng=1).random(2**16).T.reshape(2, 4, -1))

    def loglik(theta):
        arrivals = (np.log(theta[0]) + (1 - theta[0]) * a).sum(0)
        return special.logsumexp(arrivals + given_inputs(z, a, s, theta)) - np.log(a.shape[1])

    likelihood = likelihood_of(task_for(model, z))
    assert not likelihood.rough.any()
    assert_matches(likelihood, loglik, values_of(model), 2**15, 0.15)


def test_waits_with_an_atom_at_zero_have_a_score_of_mean_zero():
    model = SERVERS | {"state": SERVERS["state"] | {"wait": {"initial": 0, "next": WAIT}}, "output": "wait"}
    likelihood = likelihood_of(task_for(model, 600))
    found = likelihood.objective(2048, Stream(1), 1)(values_of(model))
    spread = np.linalg.norm(np.add.reduceat(found.scores, np.arange(0, 600, 30)), axis=0)
    assert not likelihood.rough.any()
    assert (abs(found.score) < 3.5 * spread).all()
    assert (spread < 40).all()


def test_a_moving_average_of_heavy_tailed_shocks():
    model = {
        "parameters": {"phi": 0.5, "ma": 0.6, "scale": 1.2, "df": 4},
        "inputs": {"x": "student_t(df=df, scale=scale)"},
        "output": "phi * previous + x + ma * lag(x)",
    }
    z, grid = series_of(task_for(model, 25)), np.linspace(-40, 40, 2001)

    def loglik(theta):
        law, shock = stats.t(theta[3], scale=theta[2]), grid
        total = law.logpdf(grid)
        for before, value in pairwise(z):
            shock = value - theta[0] * before - theta[1] * shock
            total = total + law.logpdf(shock)
        return special.logsumexp(total) + np.log(grid[1] - grid[0])

    assert_matches(likelihood_of(task_for(model, z)), loglik, values_of(model), 2**13, 0.05)


def test_small_noise_turns_the_filter_to_the_input_of_the_move():
    model = LINEAR | {"parameters": {"rho": 0.8, "step": 0.7, "noise": 0.005}}
    z = series_of(task_for(model, 40))
    likelihood = likelihood_of(task_for(model, z, ["rho", "step"], estimator={"particles": 1024}))
    assert likelihood.filter.proposal.solved == ["e"]
    assert_matches(likelihood, lambda x: linear_kalman(z, [*x, 0.005])[0].sum(), [0.8, 0.7], 2**12, 0.05)
    # A pilot that ends at a large noise goes back to weighting by it.
    free = likelihood_of(task_for(model, z, estimator={"particles": 1024}))
    assert not free.better_at(np.array([0.8, 0.1, 2])).filter.proposal.solved


@pytest.mark.parametrize("output", [["s + noise * x", "y"], ["s", "y"]])
def test_two_outputs_with_gaps_substeps_and_a_random_level(tmp_path, output):
    model = {
        "parameters": {"rho": 0.8, "step": 0.6, "noise": 0.8, "spread": 0.5},
        "substeps": 2,
        "per_subject": {"level": "normal(0, spread)"},
        "inputs": {"e": "normal(0, step)", "x": "normal()", "y": "normal(s + level + time / 10, noise)"},
        "state": {"s": {"initial": 0, "next": "rho * s + e"}},
        "output": output,
    }
    size, z = 8, np.random.default_rng(1).normal(0, 1, (2, 8))
    z[0, [2, 5]] = z[1, [3, 5]] = np.nan

    def loglik(theta):
        rho, step, noise, spread = theta
        moves = np.tril(rho ** np.subtract.outer(np.arange(2.0 * size), np.arange(2.0 * size)))[1::2]
        covariance = np.kron(np.ones((2, 2)), step**2 * moves @ moves.T)
        covariance += np.kron(np.diag([output[0] != "s", 1]), noise**2 * np.eye(size))
        covariance[size:, size:] += spread**2
        seen, mean = ~np.isnan(z.ravel()), np.append(np.zeros(size), np.arange(1, size + 1) / 10)
        return stats.multivariate_normal.logpdf((z.ravel() - mean)[seen], cov=covariance[seen][:, seen])

    likelihood = from_file(tmp_path, model, {"u": z[0], "v": z[1]}, columns=["u", "v"])
    assert_matches(likelihood, loglik, values_of(model), 2**15, 0.1)


def test_previous_beside_a_state_after_rounded_censored_and_missing_rows(tmp_path):
    model = LINEAR | {"initial": 0, "output": "s + previous / 2 + noise * x"}
    z, lost = np.array([1, np.nan, 2, 1, -1.0]), np.array([0, 0, 1, 0, 0])
    seen = ~np.isnan(z)

    def loglik(theta):
        rho, step, noise = theta
        lags = np.subtract.outer(np.arange(6.0), np.arange(6.0))
        moves, echo = np.tril(rho**lags)[1:] * step * [2, 1, 1, 1, 1, 1], np.tril(0.5**lags)[1:, 1:]
        covariance = (echo @ (moves @ moves.T + noise**2 * np.eye(5)) @ echo.T)[seen][:, seen]
        points, weights = special.roots_legendre(14)
        low, width = z[seen] - 0.5, np.where(lost, 9, 1)[seen]
        grid = np.indices((14,) * 4).reshape(4, -1).T
        density = stats.multivariate_normal.pdf(low + width * (points[grid] + 1) / 2, cov=covariance)
        return np.log(density @ (weights[grid] * width / 2).prod(1))

    likelihood = from_file(
        tmp_path, model, {"z": z, "lost": lost}, column="z", rounded=1, censored={"right": "lost == 1"}
    )
    assert_matches(likelihood, loglik, values_of(model), 2**15, 0.1)


def test_the_larger_of_the_state_and_a_noise_is_solved_branch_by_branch():
    model = LINEAR | {"state": {"s": {"initial": 0, "next": "rho * s + e"}}, "output": "max(s, noise * x)"}
    z, (points, weights) = [0.4, -0.3, 1.1, 0.2, 0.9], special.roots_legendre(40)

    def loglik(theta):
        rho, step, noise = theta
        states, masses = np.zeros(1), np.ones(1)
        for value in z:
            below = value - 3 * (points + 1)
            shares = np.append(3 * weights * stats.norm.pdf(value, 0, noise), stats.norm.cdf(value, 0, noise))
            after = np.append(below, value)
            states, masses = after, shares * (stats.norm.pdf(after[:, None], rho * states, step) @ masses)
        return np.log(masses.sum())

    likelihood = likelihood_of(task_for(model, z))
    assert not likelihood.rough.any()
    assert_matches(likelihood, loglik, values_of(model), 2**14, 0.1)


EPIDEMIC = {
    "parameters": {"beta": 1.4, "gamma": 0.6},
    "substeps": 2,
    "inputs": {
        "infected": "binomial(n=S, p=1 - exp(-beta * I / 16))",
        "recovered": "binomial(n=I, p=1 - exp(-gamma / 2))",
        "seen": "poisson(mean=I)",
    },
    "state": {
        "S": {"initial": 6, "next": "S - infected"},
        "I": {"initial": 2, "next": "I + infected - recovered"},
    },
    "output": "seen",
}


@pytest.mark.parametrize(("output", "z"), [("seen", [2, 4, 3, 1, 0, 0]), ("I", [3, 4, 2, 1, 0, 0])])
def test_an_epidemic_in_substeps_matches_the_forward_algorithm(output, z):
    well, ill = np.indices((7, 9)).reshape(2, -1)

    def loglik(theta):
        infected = well[:, None] - well
        move = stats.binom.pmf(infected, well[:, None], -np.expm1(-theta[0] * ill[:, None] / 16))
        move *= stats.binom.pmf(ill[:, None] + infected - ill, ill[:, None], -np.expm1(-theta[1] / 2))
        rows = [stats.poisson.pmf(each, ill) if output == "seen" else ill == each for each in z]
        return forward(1.0 * ((well == 6) & (ill == 2)), move @ move, rows)

    likelihood = likelihood_of(task_for(EPIDEMIC | {"output": output}, z))
    assert_matches(likelihood, loglik, values_of(EPIDEMIC), 2**15, 0.1)


def test_the_compiled_filter_agrees_and_keeps_its_mean_when_rows_get_more_particles():
    arrays = likelihood_of(task_for(EPIDEMIC | {"output": "I"}, [3, 8, np.nan, 1, 0]))
    compiled = replace(arrays, filter=quickest_filter(arrays.filter.proposal), tuning=Tuning(2))
    theta = values_of(EPIDEMIC)
    ours, theirs = (
        each.objective(2**13, Stream(1), 1)(theta) for each in (compiled, replace(arrays, tuning=Tuning(2)))
    )
    np.testing.assert_allclose(ours.log_density, theirs.log_density, atol=1e-9)
    np.testing.assert_allclose(ours.scores, theirs.scores, atol=1e-9)
    assert not arrays.objective(16 * 64, Stream(1))(theta).usable
    assert compiled.objective(16 * 64, Stream(1))(theta).usable  # by trying the rare row again
    boosted = compiled.tuned(theta, 4096, Stream(2))
    assert boosted.boosts[1] > 8
    plain, found = (each.objective(n, Stream(3))(theta) for each, n in ((compiled, 2**20), (boosted, 2**16)))
    assert abs(found.loglik - plain.loglik) < 4 * np.hypot(found.loglik_error, plain.loglik_error) < 0.2


def test_a_sampled_noise_with_a_free_shape_is_scored_once():
    model = {
        "parameters": {"k": 2.0},
        "inputs": {"e": "normal()", "x": "normal()", "g": "gamma(shape=k)"},
        "state": {"s": {"initial": 0, "next": "e"}},
        "output": "s + x + g",
    }
    z, grid = np.array([4.0, 5.0, 3.5, 6.0]), np.linspace(0.005, 30, 3000)[:, None]

    def loglik(theta):
        return np.log((stats.gamma.pdf(grid, theta[0]) * stats.norm.pdf(z, grid, 2**0.5)).sum(0) * 0.01).sum()

    task = task_for(model, z, estimator={"name": "conditional", "pivot": "x"})
    assert_matches(likelihood_of(task), loglik, [2.0], 2**14, 0.1)


def test_an_output_that_is_cut_at_zero_has_a_score_on_its_atom():
    model, z = LINEAR | {"output": "max(0, s + noise * x)"}, np.array([0.4, 0, 0, 1.1, 0, 0.7])
    model["state"] = {"s": {"initial": 0, "next": "rho * s + e"}}

    def loglik(theta):
        def density(s):
            return np.where(
                z[:, None] > 0, stats.norm.pdf(z[:, None], s, theta[2]), stats.norm.cdf(0, s, theta[2])
            )

        return autoregression_on_grid(*theta[:2], density, cells=100)

    likelihood = likelihood_of(task_for(model, z))
    assert not likelihood.rough.any()
    assert_matches(likelihood, loglik, values_of(model), 2**15, 0.1)


def test_a_noise_whose_shape_is_the_state_is_weighted_in_closed_form():
    model = {
        "parameters": {"rho": 0.6, "step": 0.4},
        "inputs": {"e": "normal(0, step)", "y": "gamma(shape=exp(s))"},
        "state": {"s": {"initial": 0, "next": "rho * s + e"}},
        "output": "y",
    }
    z = np.array([0.4, 2.5, 3.0, 0.1, 0.7])

    def loglik(theta):
        return autoregression_on_grid(*theta, lambda s: stats.gamma.pdf(z[:, None], np.exp(s)), 4, 100)

    assert_matches(likelihood_of(task_for(model, z)), loglik, values_of(model), 2**14, 0.1)


def test_a_whole_fit_of_two_outputs_has_its_tables_and_figure(tmp_path):
    from glrsim.report.figures.hidden import draw

    model = LINEAR | {
        "output": ["s + noise * x", "2 * s + y"],
        "inputs": LINEAR["inputs"] | {"y": "normal()"},
    }
    estimator = {"name": "conditional", "particles": 1024}
    config = {"model": model, "data": {"simulate": 25}, "fit": ["step"], "estimator": estimator, "seed": 1}
    run = glrsim.run(config)
    diagnostics = run.tables["diagnostics"]
    assert list(diagnostics["component"]) == [1] * 25 + [2] * 25
    step, first = run.summary["estimate"][0], diagnostics["observed"][:1]
    assert diagnostics["pit"][0] == pytest.approx(
        kalman(first, 0.8, step**2, 1, 0.64, 0, 4 * step**2)[1][0], abs=0.02
    )
    (chart,) = draw(run)
    assert [axes.get_ylabel() for axes in chart.figure.axes[:3]] == ["output 1", "output 2", "s"]
