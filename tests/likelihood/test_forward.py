"""States with few values, against products of matrices."""

import numpy as np
import pytest
from likelihood.series import assert_matches, plan_of, tables_at_start, task_of
from scipy import stats

from glrsim.streams import Stream

GENERATOR = np.random.default_rng(1)
Y, X, COUNTS = GENERATOR.normal(1, 1.5, 30), GENERATOR.normal(size=30), GENERATOR.poisson(3, 30)
PARAMETERS = {"p": 0.8, "q": 0.3, "m": 2}


def forward(first, moves, densities):
    """The log-likelihood and the filtered chances. `densities` is (rows, to) or (rows, from, to)."""
    chances, total, filtered = np.array(first), 0.0, []
    for move, density in zip(
        np.broadcast_to(moves, (len(densities), *np.shape(moves)[-2:])), densities, strict=True
    ):
        chances = chances @ (move * density)
        total += np.log(chances.sum())
        filtered.append(chances := chances / chances.sum())
    return total, np.array(filtered)


def two_states(p, q):
    return np.array([[1 - q, q], [1 - p, p]])


def regimes(inputs, move, output="m * s + z"):
    state = {"s": {"initial": "bernoulli(q / (1 - p + q))", "next": move}}
    return {"parameters": PARAMETERS, "inputs": {"z": "normal()", **inputs}, "state": state, "output": output}


def stationary(p, q):
    return np.array([1 - p, q]) / (1 - p + q)


COIN = {"move": "bernoulli(s * p + (1 - s) * q)"}


@pytest.mark.parametrize(
    ("inputs", "move"),
    [
        (COIN, "move"),
        ({"stay": "bernoulli(p)", "enter": "bernoulli(q)"}, "if(s == 1, stay, enter)"),
        ({"u": "uniform()"}, "if(s, u < p, u > 1 - q)"),
    ],
)
def test_each_way_of_writing_a_switch_gives_one_likelihood(tmp_path, inputs, move):
    y = np.where(np.arange(30) % 7 == 3, np.nan, Y)

    def reference(p, q, m):
        return forward(
            stationary(p, q), two_states(p, q), np.nan_to_num(stats.norm.pdf(y[:, None], [0, m]), nan=1)
        )

    task = task_of(tmp_path, regimes(inputs, move), {"y": y, "other": X})
    assert_matches(task, "ForwardAlgorithm", lambda *theta: reference(*theta)[0])
    filtered, exact = tables_at_start(task)["filtered"], reference(*PARAMETERS.values())[1][:, 1]
    np.testing.assert_allclose(filtered["mean"], exact)
    assert (filtered["high"] == (exact > 0.025)).all()


def test_the_transforms_are_of_the_predicted_mixture(tmp_path):
    task = task_of(tmp_path, regimes(COIN, "move"), {"y": Y}, {"truncated": {"above": 4}})
    inside = stats.norm.cdf(4, [0, 2])
    filtered = forward(
        stationary(0.8, 0.3), two_states(0.8, 0.3), stats.norm.pdf(Y[:, None], [0, 2]) / inside
    )[1]
    ahead = np.vstack([stationary(0.8, 0.3), filtered[:-1]]) @ two_states(0.8, 0.3)
    exact = (ahead * stats.norm.cdf(Y[:, None], [0, 2]) / inside).sum(1)
    np.testing.assert_allclose(tables_at_start(task)["diagnostics"]["pit"], exact, atol=0.01)


def test_a_switching_autoregression_with_chances_that_follow_a_covariate(tmp_path):
    model = regimes({"e": "normal()"}, "e < p * s + q * x", "m * s + 0.5 * (previous - m * lag(s)) + z")

    def reference(p, q, m):
        up = stats.norm.cdf(q * X[1:, None] + [0, p])
        means = np.array([0, m]) + 0.5 * (Y[:-1, None, None] - np.array([[0], [m]]))
        return forward(stationary(p, q), np.stack([1 - up, up], 2), stats.norm.pdf(Y[1:, None, None], means))[
            0
        ]

    assert_matches(task_of(tmp_path, model, {"y": Y, "x": X}), "ForwardAlgorithm", reference)


def test_a_value_with_a_probability_outweighs_a_density(tmp_path):
    y = np.where(X > 0, Y, 0)

    def reference(p, q, m):
        return forward(
            stationary(p, q), two_states(p, q), np.transpose([y == 0, (y != 0) * stats.norm.pdf(y, m)])
        )[0]

    assert_matches(
        task_of(tmp_path, regimes(COIN, "move", "s * (m + z)"), {"y": y}), "ForwardAlgorithm", reference
    )


def test_a_mixture_of_weighted_subjects(tmp_path):
    model = {
        "parameters": PARAMETERS,
        "per_subject": {"kind": "binomial(2, p)"},
        "inputs": {"n": "poisson(m + q * kind)"},
        "output": "n",
    }
    weights = np.array([1, 2, 1, 3, 1, 1])

    def reference(p, q, m):
        given = stats.poisson.pmf(COUNTS.reshape(6, 5, 1), m + q * np.arange(3)).prod(1)
        return weights @ np.log(given @ stats.binom.pmf(range(3), 2, p))

    columns = {"y": COUNTS, "who": np.repeat(range(6), 5), "w": np.repeat(weights, 5)}
    assert_matches(
        task_of(tmp_path, model, columns, {"subject": "who", "weights": "w"}), "ForwardAlgorithm", reference
    )


def test_substeps_and_an_input_that_is_left_over(tmp_path):
    model = regimes(COIN | {"e": "normal(sd=0.5)"}, "move", "m * s + z + s * e") | {"substeps": 2}
    task = task_of(tmp_path, model, {"y": Y})
    found = plan_of(task).likelihoods(task.source.layout)[0].objective(2**10, Stream(0))(task.box.start)
    densities = stats.norm.pdf(Y[:, None], [0, 2], [1, 1.25**0.5])
    exact = forward(stationary(0.8, 0.3), two_states(0.8, 0.3) @ two_states(0.8, 0.3), densities)[0]
    assert found.loglik_error < 0.05
    assert abs(found.loglik - exact) < 4.5 * found.loglik_error + 1e-6


def test_many_substeps_of_three_categories(tmp_path):
    model = {
        "parameters": PARAMETERS,
        "inputs": {"k": "categorical(if(s == 1, [p, 1 - p, 0], [q, q, 1 - 2 * q]))", "z": "normal()"},
        "state": {"s": {"initial": 1, "next": "k"}},
        "substeps": 14,
        "output": "m * (s - lag(s)) + z",
    }

    def reference(p, q, m):
        moves = np.linalg.matrix_power([[p, 1 - p, 0], [q, q, 1 - 2 * q], [q, q, 1 - 2 * q]], 14)
        means = m * (np.arange(3) - np.arange(3)[:, None])
        return forward([1, 0, 0], moves, stats.norm.pdf(Y[:, None, None], means))[0]

    assert_matches(task_of(tmp_path, model, {"y": Y}), "ForwardAlgorithm", reference)
