"""Exact values, computed without simulation and without the estimators that they are to judge."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.config.models import expand_model
from glrsim.models.credit.build import CreditModel
from glrsim.models.credit.contracts import KthToDefault, Tranche

_GRID_STEP, _GRID_POINTS = 0.02, 2**15


def slope(function: Callable[[float], float], at: float, step: float = 1e-5) -> float:
    return (function(at + step) - function(at - step)) / (2 * step)


def mean_system_times(
    theta: float, arrival_mus: tuple[float, float], eta: float = 0.0, customers: int = 10
) -> Floats:
    """E Z_k for Z_k = max(0, Z_(k−1) − A_k) + S_k from Z_0 = 0, by convolution on a grid.

    S is lognormal(theta, 1), and A lognormal(mu, 1) with the mu of the regime. The regime is the first
    at the start, and switches with probability `eta` before each arrival.
    """
    edges = np.log((np.arange(_GRID_POINTS) + 0.5) * _GRID_STEP)

    def spectrum(masses: Floats) -> Any:
        return np.fft.rfft(masses, 2 * _GRID_POINTS)

    def lognormal(mu: Any) -> Any:
        return spectrum(np.diff(special.ndtr(edges - mu), prepend=0.0))

    service, arrivals = lognormal(theta), lognormal(np.array(arrival_mus)[:, None])
    system = np.zeros((2, _GRID_POINTS))  # the joint law of the regime and the system time
    system[0, 0] = 1
    means = []
    for _ in range(customers):
        system = (1 - eta) * system + eta * system[::-1]
        wait = np.fft.irfft(spectrum(system) * arrivals.conj())[:, :_GRID_POINTS]
        wait[:, 0] = system.sum(1) - wait[:, 1:].sum(1)
        means.append(wait.sum(0) @ np.arange(_GRID_POINTS) * _GRID_STEP + math.exp(theta + 0.5))
        system = np.fft.irfft(spectrum(wait) * service)[:, :_GRID_POINTS]
    return np.array(means)


def compound_tail(count_mean: float, rate: float, level: float) -> float:
    """P(a Poisson number of exponentials sum to more than `level`): a mixture of gamma tails."""
    counts = np.arange(1, 200)
    chances = np.exp(counts * math.log(count_mean) - count_mean - special.gammaln(counts + 1))
    return float(chances @ special.gammaincc(counts, rate * level))


def sine_density(z: float) -> float:
    """Of sin X for a standard normal X, as the sum over the roots."""
    turns = np.arange(-8, 9)
    roots = (-1.0) ** turns * math.asin(z) + math.pi * turns
    return float(np.exp(-(roots**2) / 2).sum() / math.sqrt(2 * math.pi * (1 - z * z)))


def credit_value(model: Mapping[str, Any]) -> Callable[[float], float]:
    """A tranche's expected loss or a swap's protection leg, as a function of the copula's parameter."""
    built = CreditModel(expand_model(model), Path())
    contract, rates = built.contract, built.portfolio.rates
    sets = np.array(list(product((0, 1), repeat=len(rates))))

    def chances(theta: float, times: Any) -> Any:
        """That just this set has defaulted: inclusion and exclusion over the copula of the survivors."""
        v = np.where(sets, 1.0, np.exp(-rates * times))
        if model["copula"] == "clayton":
            table = (1 + (v**-theta - 1).sum(1)) ** (-1 / theta)
        else:
            table = (1 - theta) / (((1 - theta) / v + theta).prod(1) - theta)
        table = table.reshape((2,) * len(rates))
        for axis in range(len(rates)):
            table = np.diff(table, axis=axis, prepend=0)
        return table.ravel()

    def value(theta: float) -> float:
        if isinstance(contract, Tranche):
            return float(chances(theta, contract.maturity) @ contract.absorbed(sets @ contract.losses))
        assert isinstance(contract, KthToDefault)
        nodes, weights = np.polynomial.legendre.leggauss(10)
        total = 0.0
        for time, weight in zip((nodes + 1) / 2 * contract.maturity, weights, strict=True):
            for name, loss in enumerate(contract.losses):
                # A complex step in this name's time gives the density of its being the k-th to default.
                moved = chances(theta, time + 1e-30j * (np.arange(len(rates)) == name))
                density = moved.imag[(sets[:, name] == 1) & (sets.sum(1) == contract.kth)].sum() * 1e30
                total += weight * contract.maturity / 2 * density * loss * math.exp(-contract.interest * time)
        return total

    return value
