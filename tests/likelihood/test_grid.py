"""The grid filter, against a fine fixed grid written from each model's densities."""

import numpy as np
import pytest
from likelihood.references import assert_is_maximum
from scipy import stats

import glrsim

pytestmark = pytest.mark.filterwarnings("ignore::glrsim.GlrsimWarning")


def fit(model, y, data=None, **keys):
    config = {"task": "fit", "model": model, "data": {"values": np.asarray(y).tolist(), **(data or {})}}
    result = glrsim.run({**config, "fit": list(model["parameters"]), "intervals": "wald", "seed": 1, **keys})
    assert result.summary.samples.isna().all()
    return result


def forward(first, move, rows):
    total, chances = 0.0, first
    for row in rows:
        chances = chances * row
        total += np.log(chances.sum())
        chances = chances / chances.sum() @ move
    return total


def autoregression(seed, size, rho, sd):
    generator, states = np.random.default_rng(seed), [0.0]
    for shock in generator.normal(0, sd, size):
        states.append(rho * states[-1] + shock)
    return generator, np.array(states[1:])


def test_counts_with_gaps_over_a_stationary_autoregression():
    generator, states = autoregression(1, 150, 0.8, 0.4)
    y = generator.poisson(np.exp(1 + states)).astype(float)
    y[[0, 40, 41, 149]] = np.nan
    model = {
        "parameters": {"a": 0.5, "rho": 0.5, "sd": 0.3},
        "inputs": {"e": "normal(sd=sd)", "n": "poisson(mean=exp(a + s))"},
        "state": {"s": {"initial": "normal(sd=sd / sqrt(1 - rho^2))", "next": "rho * s + e"}},
        "output": "n",
    }
    x, h = np.linspace(-5, 5, 201, retstep=True)

    def loglik(a, rho, sd):
        rows = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(a + x)), nan=1)
        first = h * stats.norm.pdf(x, 0, sd / np.sqrt(1 - rho**2))
        return forward(first, h * stats.norm.pdf(x, rho * x[:, None], sd), rows)

    assert_is_maximum(result := fit(model, [None if np.isnan(each) else each for each in y]), loglik)
    band = result.tables["filtered"]
    level = result.summary.estimate[0] - 1
    assert 0.88 < ((band.low + level < states) & (states < band.high + level)).mean() < 1
    assert stats.kstest(result.tables["diagnostics"].pit, "uniform").pvalue > 0.01


def test_a_positive_state_far_from_its_start_in_two_subjects():
    generator, states = autoregression(2, 120, 1, 0.15)
    y = generator.exponential(np.exp(np.append(states[:60], states[60:] - states[59])))
    model = {
        "parameters": {"sd": 0.02},
        "inputs": {"g": "lognormal(mu=0, sigma=sd)", "w": "exponential(mean=s)"},
        "state": {"s": {"initial": 1, "next": "s * g"}},
        "output": "w",
    }
    x, h = np.linspace(-6, 6, 401, retstep=True)

    def loglik(sd):
        first, move = h * stats.norm.pdf(x, 0, sd), h * stats.norm.pdf(x, x[:, None], sd)
        rows = stats.expon.pdf(y[:, None], scale=np.exp(x))
        return forward(first, move, rows[:60]) + forward(first, move, rows[60:])

    assert_is_maximum(fit(model, y, {"subject": [1] * 60 + [2] * 60}, estimator="exact"), loglik)


def test_a_state_whose_sign_the_rows_hide():
    generator, states = autoregression(3, 100, 0.7, 1)
    y = states**2 + generator.normal(0, 1, 100)
    model = {
        "parameters": {"rho": 0.5, "sd": 1.2},
        "inputs": {"e": "normal(sd=sd)", "v": "normal(sd=1)"},
        "state": {"s": {"initial": 0.5, "next": "rho * s + e"}},
        "output": "s^2 + v",
    }
    x, h = np.linspace(-7, 7, 281, retstep=True)

    def loglik(rho, sd):
        move = h * stats.norm.pdf(x, rho * x[:, None], sd)
        return forward(h * stats.norm.pdf(x, 0.5 * rho, sd), move, stats.norm.pdf(y[:, None], x**2))

    assert_is_maximum(fit(model, y), loglik)


def test_an_effect_beside_a_hidden_regime():
    generator = np.random.default_rng(4)
    regimes = np.cumsum(generator.random((12, 15)) < 0.2, 1) % 2
    y = generator.poisson(np.exp(generator.normal(0, 0.4, (12, 1))) * np.where(regimes, 9, 2))
    model = {
        "parameters": {"stay": 0.7, "sd": 0.3},
        "per_subject": {"u": "normal(sd=sd)"},
        "inputs": {"m": "bernoulli(p=if(s, stay, 1 - stay))", "n": "poisson(mean=exp(u) * if(s, 9, 2))"},
        "state": {"s": {"initial": 0, "next": "m"}},
        "output": "n",
    }
    z, h = np.linspace(-7, 7, 141, retstep=True)

    def loglik(stay, sd):
        move = np.array([[stay, 1 - stay], [1 - stay, stay]])
        chances = np.tile([1.0, 0.0], (12, len(z), 1))
        for column in y.T:
            chances = (
                chances @ move * stats.poisson.pmf(column[:, None, None], np.exp(sd * z)[:, None] * [2, 9])
            )
        return np.log(h * chances.sum(2) @ stats.norm.pdf(z)).sum()

    assert_is_maximum(fit(model, y.ravel(), {"subject": np.arange(12).repeat(15).tolist()}), loglik)
