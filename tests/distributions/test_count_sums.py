"""Densities that are mixtures over one count."""

import numpy as np
from distributions.cases import assert_fits
from scipy import stats
from support import simulated


def test_the_exact_step_of_a_square_root_diffusion():
    inputs = {"n": "poisson(r * previous / s)", "x": "gamma(k + n, scale=s)"}
    model = {"parameters": {"k": 2, "r": 0.7, "s": 0.5}, "inputs": inputs, "output": "x", "initial": 1}
    y = simulated(model, 120)
    previous = np.append(1, y[:-1])

    def exact(k, r, s):
        return stats.ncx2.logpdf(y, 2 * k, 2 * r * previous / s, scale=s / 2).sum()

    assert_fits(model, {"values": y.tolist()}, exact)


def test_a_jump_diffusion_with_an_outlier():
    inputs = {"n": "poisson(rate)", "x": "normal(m * n, sqrt(1 + n))"}
    model = {"parameters": {"rate": 0.5, "m": 2}, "inputs": inputs, "output": "x"}
    y, n = np.append(simulated(model, 120), 90), np.arange(200)

    def exact(rate, m):
        return np.log(stats.norm.pdf(y[:, None], m * n, np.sqrt(1 + n)) @ stats.poisson.pmf(n, rate)).sum()

    assert_fits(model, {"values": y.tolist()}, exact)
