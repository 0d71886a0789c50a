"""Exact filters, written without glrsim, and a few ways into glrsim's."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from glrsim.streams import Stream
from glrsim.tasks.base import Unit, UnitStreams
from glrsim.tasks.registry import make_task

LINEAR = {
    "parameters": {"rho": 0.8, "step": 0.7, "noise": 0.8},
    "inputs": {"e": "normal(mean=0, sd=step)", "x": "normal()"},
    "state": {"s": {"initial": "normal(mean=0, sd=2 * step)", "next": "rho * s + e"}},
    "output": "s + noise * x",
}


def kalman(series, transition, step_covariance, loading, noise_variance, mean, covariance):
    """For each row: the log density, the predictive cdf, and the first component's filtered mean and sd."""
    transition, loading, mean = np.atleast_2d(transition), np.atleast_1d(loading), np.atleast_1d(mean)
    covariance, rows = np.atleast_2d(covariance), []
    for value in series:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + step_covariance
        variance, surprise = loading @ covariance @ loading + noise_variance, value - loading @ mean
        if not np.isnan(value):
            gain = covariance @ loading / variance
            mean, covariance = mean + gain * surprise, covariance - np.outer(gain, gain) * variance
        rows.append((surprise, np.sqrt(variance), mean[0], np.sqrt(covariance[0, 0])))
    surprise, sd, *filtered = np.transpose(rows)
    return np.nan_to_num(stats.norm.logpdf(surprise, 0, sd)), stats.norm.cdf(surprise / sd), *filtered


def linear_kalman(series, theta):
    rho, step, noise = theta
    return kalman(series, rho, step**2, 1, noise**2, 0, 4 * step**2)


def forward(start, transition, densities):
    """The log-likelihood of a chain on finitely many states; `densities` is (rows, states)."""
    total, law = 0.0, start
    for row in densities:
        law = law @ transition * row
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


def autoregression_on_grid(rho, step, density, reach=6.0, cells=400):
    """For s -> rho s + step N(0, 1) from 0, where `density(s)` is (rows, cells). A cell's edge lies at 0."""
    edges = np.linspace(-reach, reach, cells + 1)
    grid = (edges[1:] + edges[:-1]) / 2
    points = np.append(grid, 0)
    transition = np.zeros((cells + 1, cells + 1))
    transition[:, :-1] = stats.norm.pdf(grid, rho * points[:, None], step) * (edges[1] - edges[0])
    return forward(np.eye(cells + 1)[-1], transition, density(points))


def gradient(loglik, theta):
    return approx_fprime(np.array(theta, dtype=float), loglik, epsilon=1e-4, centered=True).ravel()


def exact_fit(loglik, start):
    """The maximiser, its standard errors and the maximum."""
    found = optimize.minimize(lambda x: -loglik(x), start, method="Nelder-Mead", options={"xatol": 1e-3})
    covariance = np.linalg.inv(-approx_hess3(found.x, loglik, epsilon=2e-3))
    return found.x, np.sqrt(np.diag(covariance)), -found.fun


def task_for(model, data, fit=None, **keys):
    """`data` is a series, or the number of steps to simulate. The estimator is the filter."""
    source = {"simulate": data, "seed": 2} if isinstance(data, int) else {"values": list(map(float, data))}
    config = {"model": model, "data": source, "fit": fit or list(model["parameters"])}
    return make_task({**config, "estimator": "conditional", **keys}, Path())


def series_of(task):
    return task.source.sample(Stream(0)).values[0].copy()


def likelihood_of(task):
    return next(iter(task.plans.values())).likelihoods(task.source.sample(Stream(0)))[0]


def outcome_of(task, seed=1, replication=2):
    """Only replication 1 has the filtered state."""
    return task.run(Unit(next(iter(task.plans)), replication), UnitStreams(Stream(seed), Stream(0)))


def assert_is_maximum(result, loglik, share=0.01):
    """Within the run's own simulation errors and this share of a standard error."""
    summary = result.summary
    fitted, stated = summary[summary.quantity == "fitted"], summary[summary.quantity == "loglik"].iloc[0]
    theta = fitted.estimate.to_numpy()
    best = optimize.minimize(lambda x: -loglik(*x), theta, method="BFGS", options={"gtol": 1e-3})
    assert fitted.converged.all()
    assert stated.mc_error < 0.05
    assert stated.estimate == pytest.approx(loglik(*theta), abs=4 * stated.mc_error + share)
    assert (fitted.mc_error < 0.03 * fitted.std_error).all()
    assert (abs(theta - best.x) < 4 * fitted.mc_error + share * fitted.std_error).all()
