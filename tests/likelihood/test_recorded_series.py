"""Filters on counts, intervals and truncated rows, against the forward algorithm on a fine grid."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from likelihood.references import autoregression_on_grid, gradient
from scipy import stats

from glrsim.errors import InputError
from glrsim.inference.likelihood import variance_of_mean
from glrsim.likelihood.grid.method import GridFilter
from glrsim.likelihood.particle.array_filter import Tuning
from glrsim.likelihood.particle.method import particle_filter
from glrsim.streams import Stream
from glrsim.tasks.registry import make_task

THETA = np.array([0.6, 0.8, 1.2])
Z = np.array([0.0, 2, 1, 4, 3, 0, 1, 1, 5, 2, 0, 0])
COLUMN = Z[:, None]


def task(inputs, output, values=Z, **data):
    model = {
        "parameters": dict(zip(("rho", "step", "a"), THETA, strict=True)),
        "inputs": {"e": "normal(sd=step)", **inputs},
        "state": {"s": {"initial": 0, "next": "rho * s + e"}},
        "output": output,
    }
    config = {"model": model, "data": {"values": values.tolist(), **data}, "fit": ["rho", "step", "a"]}
    return make_task(config, Path())


def between(law, low, high):
    return law.cdf(high) - law.cdf(low)


CENSORED = {"censored": {"right": "high"}, "covariates": {"high": (Z >= 4).astype(int).tolist()}}
CASES = {
    "count": ({"k": "poisson(a * exp(s))"}, "k", {}, lambda s, a: stats.poisson.pmf(COLUMN, a * np.exp(s))),
    "inflated": (
        {"k": "poisson(exp(s))", "on": "bernoulli(a / 2)"},
        "on * k",
        {},
        lambda s, a: a / 2 * stats.poisson.pmf(COLUMN, np.exp(s)) + (1 - a / 2) * (COLUMN == 0),
    ),
    "censored count": (
        {"k": "poisson(a * exp(s))"},
        "k",
        CENSORED,
        lambda s, a: np.where(
            COLUMN < 4, stats.poisson.pmf(COLUMN, a * np.exp(s)), stats.poisson.sf(COLUMN - 1, a * np.exp(s))
        ),
    ),
    "rounded": (
        {"x": "lognormal(s, a)"},
        "x",
        {"rounded": 1},
        lambda s, a: between(stats.lognorm(a, scale=np.exp(s)), COLUMN - 0.5, COLUMN + 0.5),
    ),
    "censored and truncated": (
        {"x": "normal(sd=a)"},
        "s - x",
        {**CENSORED, "truncated": {"below": -1}},
        lambda s, a: (
            np.where(COLUMN < 4, stats.norm.pdf(COLUMN, s, a), stats.norm.sf(COLUMN, s, a))
            / stats.norm.sf(-1, s, a)
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_score_match_the_grid(name):
    inputs, output, data, chance = CASES[name]
    built = task(inputs, output, **data)
    (likelihood,) = particle_filter(built.request, built.source.layout).likelihoods(built.source.layout)
    found = replace(likelihood, tuning=Tuning(None, 0.3)).objective(2**16, Stream(1))(THETA)

    def loglik(theta):
        return autoregression_on_grid(theta[0], theta[1], lambda s: chance(s, theta[2]))

    errors = np.array([found.loglik_error, *np.sqrt(variance_of_mean(found.score_noise.sum(1)))])
    assert np.all(
        np.abs(np.array([found.loglik, *found.score]) - [loglik(THETA), *gradient(loglik, THETA)])
        < 4.5 * errors
    )
    assert errors.max() < 0.3
    if isinstance(method := built.plans["auto"], GridFilter):
        exact = method.likelihoods(built.source.layout)[0].refined().objective(1, Stream(1))(THETA)
        assert [exact.loglik, *exact.score] == pytest.approx(
            [loglik(THETA), *gradient(loglik, THETA)], abs=2e-3
        )


def test_a_fractional_count_is_refused_with_its_row():
    with pytest.raises(InputError, match=r"data.values.1: .*discrete, and cannot be 2.5"):
        task(*CASES["count"][:2], np.where(np.arange(len(Z)) == 1, 2.5, Z))


def test_weights_must_be_those_of_whole_subjects():
    with pytest.raises(InputError, match="one weight"):
        task(*CASES["count"][:2], weights=list(range(1, 13)))
