"""Linear Gaussian models, against the joint normal law of all their rows."""

import numpy as np
import pytest
from likelihood.series import assert_matches, tables_at_start, task_of
from scipy import stats

GENERATOR = np.random.default_rng(1)
Y, OTHER, X = GENERATOR.normal(size=(3, 120))
STEPS = np.arange(1, 121)
GAPPED = np.where(np.isin(STEPS, [4, 5, 100]), np.nan, Y)


def joint(y, mean, covariance):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.logpdf(
        y[seen], np.broadcast_to(mean, len(y))[seen], covariance[np.ix_(seen, seen)]
    )


def level(output="level + e", **more):
    return {
        "parameters": {"step": 0.8, "noise": 0.7, "first": 0.4},
        "inputs": {"w": "normal(sd=step)", "e": "normal(sd=noise)"},
        "state": {"level": {"initial": "normal(first, 2)", "next": "level + w"}},
        "output": output,
        **more,
    }


def walk(step):
    return 4 + step**2 * np.minimum.outer(STEPS, STEPS)


def local_level(y, step, noise, first):
    return joint(y, first, walk(step) + noise**2 * np.eye(120))


def test_a_local_level_with_gaps_before_and_after_it_settles(tmp_path):
    task = task_of(tmp_path, level(), {"y": GAPPED, "x": X})
    assert_matches(task, "KalmanFilter", lambda *theta: local_level(GAPPED, *theta))
    tables, seen, covariance = tables_at_start(task), ~np.isnan(GAPPED), walk(0.8)
    observed = (covariance + 0.49 * np.eye(120))[np.ix_(seen, seen)]
    errors = np.linalg.solve(np.linalg.cholesky(observed), GAPPED[seen] - 0.4)
    np.testing.assert_allclose(tables["diagnostics"]["pit"], stats.norm.cdf(errors))
    gain, last = np.linalg.solve(observed, covariance[seen, -1]), tables["filtered"].iloc[-1]
    band = stats.norm.interval(
        0.95, 0.4 + gain @ (GAPPED[seen] - 0.4), (covariance[-1, -1] - gain @ covariance[seen, -1]) ** 0.5
    )
    assert (last["low"], last["high"]) == pytest.approx(band)


def test_substeps_add_up_their_drifts_and_variances(tmp_path):
    model = level(substeps=36)
    model["inputs"] |= {"w": "normal(step * x, step)"}
    task = task_of(tmp_path, model, {"y": Y, "x": X})

    def reference(step, noise, first):
        return local_level(Y - 36 * step * np.cumsum(X), 6 * step, noise, first)

    assert_matches(task, "KalmanFilter", reference)


def test_an_output_whose_logarithm_is_linear(tmp_path):
    task = task_of(tmp_path, level("exp(level + e)"), {"y": np.exp(Y)})
    assert_matches(task, "KalmanFilter", lambda *theta: local_level(Y, *theta) - Y.sum())


@pytest.mark.parametrize("y", [Y, GAPPED], ids=["whole", "gapped"])
def test_arma_shares_its_input_with_the_state(tmp_path, y):
    model = {
        "parameters": {"phi": 0.5, "theta": 0.4, "sd": 1.1},
        "inputs": {"e": "normal(sd=sd)"},
        "output": "phi * previous + e + theta * lag(e)",
    }

    def reference(phi, theta, sd):
        spread = np.linalg.inv(np.eye(119) - phi * np.eye(119, k=-1))
        loadings = sd * spread @ (np.eye(119, 120, 1) + theta * np.eye(119, 120))
        return joint(y[1:], y[0] * phi ** STEPS[:-1], loadings @ loadings.T)

    assert_matches(task_of(tmp_path, model, {"y": y, "x": X}), "KalmanFilter", reference)


def test_two_outputs_with_missing_components(tmp_path):
    model = level(["level + e", "x * level + 0.5 * e + v"])
    model["inputs"] |= {"v": "normal()"}
    second = np.where(STEPS % 5 == 0, np.nan, OTHER)

    def reference(step, noise, first):
        by_level, by_noise = np.vstack([np.eye(120), np.diag(X)]), np.vstack([np.eye(120), 0.5 * np.eye(120)])
        covariance = by_level @ walk(step) @ by_level.T + noise**2 * by_noise @ by_noise.T
        return joint(
            np.append(GAPPED, second), first * by_level.sum(1), covariance + np.diag(np.repeat([0, 1], 120))
        )

    task = task_of(tmp_path, model, {"y1": GAPPED, "y2": second, "x": X})
    assert_matches(task, "KalmanFilter", reference)
    assert tables_at_start(task)["diagnostics"]["component"].value_counts().to_dict() == {1: 117, 2: 96}


def test_correlated_random_effects(tmp_path):
    model = {
        "parameters": {"spread": 0.8, "link": 0.3, "noise": 0.9, "effect": 0.2},
        "per_subject": {"a": "normal(effect * group, spread)", "b": "normal(link * a, 0.5)"},
        "inputs": {"e": "normal(sd=noise)"},
        "output": "a + b * x + e",
    }
    who = np.arange(120) % 12

    def reference(spread, link, noise, effect):
        by_a = 1 + link * X
        shared = spread**2 * np.outer(by_a, by_a) + 0.25 * np.outer(X, X)
        return joint(Y, effect * (who % 3) * by_a, shared * (who[:, None] == who) + noise**2 * np.eye(120))

    task = task_of(tmp_path, model, {"y": Y, "x": X, "who": who, "group": who % 3}, {"subject": "who"})
    assert_matches(task, "KalmanFilter", reference)


def test_a_variance_that_earlier_rows_determine(tmp_path):
    model = level("level + sqrt(h) * e", initial=0)
    model["state"] |= {"h": {"initial": 1, "next": "first * h + previous^2"}}

    def reference(step, noise, first):
        h = [1]
        for value in [0, *Y[:-1]]:
            h.append(first * h[-1] + value**2)
        return joint(Y, first, walk(step) + noise**2 * np.diag(h[1:]))

    assert_matches(task_of(tmp_path, model, {"y": Y}), "KalmanFilter", reference)


@pytest.mark.parametrize("speed", ["normal(sd=step)", 0.3], ids=["hidden", "known"])
def test_substeps_of_two_states(tmp_path, speed):
    model = level(substeps=4)
    model["state"] = {
        "level": {"initial": 0, "next": "level + speed + w"},
        "speed": {"initial": speed, "next": "first * speed"},
    }

    def reference(step, noise, first):
        path = (1 - first ** (4 * STEPS)) / (1 - first)
        covariance = walk(2 * step) - 4 + noise**2 * np.eye(120)
        return (
            joint(Y, 0.3 * path, covariance)
            if speed == 0.3
            else joint(Y, 0, covariance + step**2 * np.outer(path, path))
        )

    assert_matches(task_of(tmp_path, model, {"y": Y}), "KalmanFilter", reference)
