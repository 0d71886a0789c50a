"""The filter's likelihood and score at fixed parameter values, against exact filters."""

from dataclasses import replace

import numpy as np
import pytest
from likelihood.references import (
    LINEAR,
    autoregression_on_grid,
    forward,
    gradient,
    kalman,
    likelihood_of,
    linear_kalman,
    series_of,
    task_for,
)
from scipy import stats

from glrsim.inference.likelihood import variance_of_mean
from glrsim.inference.noisy import corrected_loglik
from glrsim.likelihood.particle.array_filter import ArrayFilter, Tuning
from glrsim.likelihood.particle.glr_weights import GlrWeights, SortedGlrFilter
from glrsim.streams import Stream

THETA = np.array([0.7, 0.8, 0.9])


@pytest.fixture(scope="module")
def linear():
    return likelihood_of(task_for(LINEAR, 60))


def on_arrays(likelihood):
    """The same filter, with nothing to compile."""
    return replace(likelihood, filter=ArrayFilter(likelihood.filter.proposal))


def rows_of(likelihood):
    return likelihood.steps[1]


def assert_matches(likelihood, loglik, theta, particles=2**16, most_noise=0.15):
    """`most_noise` caps the errors: the score's as a share of its statistical spread."""
    estimates = likelihood.objective(particles, Stream(1))(np.array(theta, dtype=float))
    value, error = corrected_loglik(estimates)
    assert abs(value - loglik(theta)) < 4 * error < 4 * most_noise
    errors = np.sqrt(variance_of_mean(estimates.score_noise.sum(1)))
    assert np.all(np.abs(estimates.score - gradient(loglik, theta)) < 4 * errors)
    assert np.all(errors < most_noise * np.linalg.norm(estimates.scores, axis=0))


@pytest.mark.parametrize("tuning", [Tuning(), Tuning(8, 0.3), Tuning(8, 1.0)])
@pytest.mark.parametrize("missing", [[], [0, 10, 11, 12, 30, 59]])
def test_likelihood_and_score_match_kalman(linear, tuning, missing):
    series = rows_of(linear).copy()
    series[missing] = np.nan
    likelihood = replace(likelihood_of(task_for(LINEAR, series)), tuning=tuning)
    assert_matches(likelihood, lambda theta: linear_kalman(series, theta)[0].sum(), THETA, 2**16, 0.15)


def test_each_rows_score_is_that_of_its_predictive_density(linear):
    estimates = replace(linear, tuning=Tuning(8, 0.3)).objective(2**17, Stream(2))(THETA)
    exact = gradient(lambda theta: linear_kalman(rows_of(linear), theta)[0], THETA).reshape(-1, 3)
    errors = np.sqrt(variance_of_mean(estimates.score_noise))
    assert np.all(np.abs(estimates.scores - exact) < 6 * errors)
    assert np.median(errors) < 0.02


@pytest.mark.parametrize("particles", [4 * 128, 4 * 77])
def test_compiled_and_array_filters_agree_on_the_same_numbers(linear, particles):
    compiled = replace(linear, tuning=Tuning(4, 0.3))
    ours, theirs = (
        each.objective(particles, Stream(3), 4)(THETA) for each in (compiled, on_arrays(compiled))
    )
    np.testing.assert_allclose(ours.log_density, theirs.log_density, atol=1e-9)
    np.testing.assert_allclose(ours.scores, theirs.scores, atol=1e-8)


def test_the_logliks_error_is_honest(linear):
    exact = linear_kalman(rows_of(linear), THETA)[0].sum()
    values, errors = np.transpose(
        [corrected_loglik(linear.objective(2048, Stream(seed))(THETA)) for seed in range(100)]
    )
    assert abs(values.mean() - exact) < 4 * values.std() / 10
    assert 0.75 < values.std() / errors.mean() < 1.3


def test_the_tuned_scores_variance_is_linear_in_the_length_even_for_a_random_walk():
    theta = np.array([1.0, 0.7, 0.8])
    walk = likelihood_of(task_for({**LINEAR, "parameters": {"rho": 1, "step": 0.7, "noise": 0.8}}, 1600))
    chosen = walk.thinned(200).tuned(theta, 4096, Stream(1)).tuning

    def growth(tuning):
        estimates = replace(walk, tuning=tuning).objective(64 * 256, Stream(4), 64)(theta)
        noise = estimates.score_noise[:, :, 1]
        return noise.sum(1).var() / noise[:, :200].sum(1).var()

    assert growth(chosen) < 20 < 30 < growth(Tuning())  # linear is 8, and quadratic 64


def test_a_slowly_forgetting_state_gets_a_longer_lag(linear):
    def lag(theta):
        model = {**LINEAR, "parameters": dict(zip(LINEAR["parameters"], theta, strict=True))}
        likelihood = likelihood_of(task_for(LINEAR, series_of(task_for(model, 400))))
        return likelihood.tuned(np.array(theta), 8192, Stream(1)).tuning.lag

    assert lag([0.3, 0.7, 0.8]) <= 8 < 32 <= lag([0.99, 0.04, 0.8])


def test_two_components_with_a_parameter_in_the_start_and_an_input_shared_with_the_output():
    model = {
        "parameters": {"a": 0.5, "b": 0.2, "c": 0.4, "m": 1.0},
        "inputs": dict.fromkeys("efxy", "normal()"),
        "state": {
            "level": {"initial": "normal(mean=m, sd=1)", "next": "level + slope + a * e"},
            "slope": {"initial": "m / 2", "next": "0.8 * slope + b * f"},
        },
        "output": "level + c * e + x + 0.3 * y",
    }
    likelihood = likelihood_of(task_for(model, 30))

    def loglik(theta):
        a, b, c, m = theta
        transition, steps = [[1, 1, 0], [0, 0.8, 0], [0, 0, 0]], [[a * a, 0, a], [0, b * b, 0], [a, 0, 1]]
        start = np.diag([1.0, 0, 0])
        return kalman(rows_of(likelihood), transition, steps, [1, 0, c], 1.09, [m, m / 2, 0], start)[0].sum()

    assert_matches(replace(likelihood, tuning=Tuning(16, 0.3)), loglik, [0.5, 0.2, 0.4, 1.0], 2**18)


def autoregression(output, inputs, move="rho * s + 0.6 * e", **parameters):
    return {
        "parameters": {"rho": 0.7, **parameters},
        "inputs": {"e": "normal()", **inputs},
        "state": {"s": {"initial": 0, "next": move}},
        "output": output,
    }


OUTPUTS = {
    "volatility": (
        autoregression("x", {"x": "normal(sd=b * exp(s / 2))"}, b=1.2),
        lambda z, s, b: stats.norm.pdf(z, 0, b * np.exp(s / 2)),
    ),
    "shape of the noise": (
        autoregression("s + x", {"x": "student_t(df=df)"}, df=4),
        lambda z, s, df: stats.t.pdf(z - s, df),
    ),
    "two roots": (
        autoregression("(s + b * x)^2", {"x": "normal()"}, b=0.8),
        lambda z, s, b: (stats.norm.pdf(z**0.5, s, b) + stats.norm.pdf(-(z**0.5), s, b)) / (2 * z**0.5),
    ),
    "a jump in the state": (
        autoregression("b * (s > 0) + x", {"x": "normal()"}, b=2),
        lambda z, s, b: stats.norm.pdf(z - b * (s > 0)),
    ),
    "an atom": (
        autoregression("max(0, s + x)", {"x": "normal()"}),
        lambda z, s: np.where(z > 0, stats.norm.pdf(z - s), stats.norm.cdf(-s)),
    ),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_nonlinear_outputs_match_a_grid_filter(name):
    model, density = OUTPUTS[name]
    likelihood = replace(on_arrays(likelihood_of(task_for(model, 30))), tuning=Tuning(8, 0.3))
    rows = rows_of(likelihood)[:, None]

    def loglik(theta):
        return autoregression_on_grid(theta[0], 0.6, lambda s: density(rows, s, *theta[1:]))

    assert not likelihood.rough.any()
    assert_matches(likelihood, loglik, list(model["parameters"].values()))


def test_bernoulli_switching_matches_the_forward_algorithm():
    model = {
        "parameters": {"enter": 0.2, "stay": 0.7, "gap": 2},
        "inputs": {"on": "bernoulli(p=s * stay + (1 - s) * enter)", "x": "normal()"},
        "state": {"s": {"initial": "bernoulli(p=stay)", "next": "on"}},
        "output": "gap * s + x",
    }
    likelihood = on_arrays(likelihood_of(task_for(model, 40)))

    def loglik(theta):
        enter, stay, gap = theta
        densities = stats.norm.pdf(rows_of(likelihood)[:, None], [0, gap])
        return forward(np.array([1 - stay, stay]), [[1 - enter, enter], [1 - stay, stay]], densities)

    assert not likelihood.rough.any()
    assert_matches(likelihood, loglik, [0.2, 0.7, 2])


def test_a_shape_in_the_moves_law_has_a_score():
    model = {
        "parameters": {"k": 3.0, "rate": 2.0},
        "inputs": {"g": "gamma(shape=k, rate=rate)", "x": "normal()"},
        "state": {"s": {"initial": 0, "next": "g"}},
        "output": "s + x",
    }
    likelihood = replace(on_arrays(likelihood_of(task_for(model, 30))), tuning=Tuning(1))
    grid = np.arange(0.005, 20, 0.01)

    def loglik(theta):
        masses = stats.gamma.pdf(grid, theta[0], scale=1 / theta[1]) * 0.01
        return np.log(stats.norm.pdf(rows_of(likelihood)[:, None] - grid) @ masses).sum()

    assert_matches(likelihood, loglik, [3.0, 2.0])


def glr_weights_of(task, samples):
    method = task.plans["glr"]
    proposal = method.proposals.derived(task.source.sample(Stream(0)), is_external=True)
    return GlrWeights(proposal, method.design, samples)


def test_glr_weights_and_their_derivatives_in_the_state_match_kalman():
    task = task_for(LINEAR, 20, estimator={"name": "glr", "upper_tail": True})
    likelihood, runs = likelihood_of(task), []
    for seed in range(16):  # a batch each, so that the spread includes GLR's own noise
        weights = glr_weights_of(task, 200_000)
        glr = replace(likelihood, filter=weights.redraw(THETA, Stream(seed)))
        estimates = glr.objective(4096, Stream(seed, ("filter",)), 1)(THETA)
        runs.append([estimates.loglik, *estimates.score])

    def loglik(theta):
        return linear_kalman(rows_of(likelihood), theta)[0].sum()

    errors = stats.sem(runs)
    assert np.all(np.abs(np.mean(runs, 0) - [loglik(THETA), *gradient(loglik, THETA)]) < 4 * errors)
    assert np.all(errors < [0.05, 0.5, 0.5, 0.5])


@pytest.mark.parametrize(
    ("model", "upper_tail"),
    [
        (LINEAR, False),
        (LINEAR | {"substeps": 2}, True),
        (
            {
                "parameters": {"a": 0.7},
                "inputs": {"w": "lognormal(0, 0.3)", "e": "normal()"},
                "state": {"s": {"initial": 0, "next": "a * s + w - 1"}},
                "output": "s + (2 * previous + 0.1) * e",  # a scale of either sign
                "initial": 1,
            },
            True,
        ),
    ],
)
def test_glr_weights_from_a_sorted_batch_are_those_of_the_array_filter(model, upper_tail):
    series = np.sin(np.arange(20.0))
    series[7] = -90  # which no sample reaches
    series[19] = 0 if "initial" in model else np.nan
    task = task_for(model, series, estimator={"name": "glr", "upper_tail": upper_tail})
    likelihood, ours, theirs = likelihood_of(task), glr_weights_of(task, 300), glr_weights_of(task, 300)
    compiled, _ = (each.redraw(likelihood.parameters.values, Stream(1)) for each in (ours, theirs))
    assert isinstance(compiled, SortedGlrFilter)
    found, expected = (
        replace(likelihood, filter=each).objective(512, Stream(2), 2)(likelihood.parameters.values)
        for each in (compiled, ArrayFilter(theirs.proposal, theirs))
    )
    assert found.usable
    np.testing.assert_allclose(found.log_density, expected.log_density, atol=1e-8)
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-6)
    assert ours.blind_steps == theirs.blind_steps >= {7}
    assert ours.negative_share == pytest.approx(theirs.negative_share)
