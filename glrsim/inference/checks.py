"""Tests of a fitted model through its probability integral transforms.

Under the right model, each observation's one-step-ahead cdf at its observed value is uniform, and
independent of the others. Having fitted the parameters to the same data makes both tests lenient.
With few rows the statistics are far from their chi-squared limits, and their laws are simulated instead.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.streams import Stream

SIGNIFICANCE = 0.01
FEWEST_ROWS = 3
_FEWEST_FOR_LIMIT = 20
_SIMULATED = 19_999  # samples, so that a p-value of 0.01 is right to 7% of itself
_AT_EDGE = 1e-4  # transforms are ranks among simulated values, and come no closer
_COMPONENTS = 4
_MOST_LAGS = 10
_MOST_BREAKS = 0.25  # of the changes; even a queue's waits, which jump up and drift down, have a third
_CLEAR = 4  # standard deviations


@dataclass(frozen=True)
class Check:
    name: str
    statistic: float
    df: int
    p_value: float

    @property
    def rejects(self) -> bool:
        return self.p_value < SIGNIFICANCE


def check_distribution(pit: Floats) -> Check:
    """Neyman's smooth test: the means of the first Legendre polynomials, which uniformity makes zero."""
    # A fitted edge of the support puts one transform at 0 or 1, and leaves the others uniform.
    pit = np.sort(pit)[int(pit.min() < _AT_EDGE) : len(pit) - int(pit.max() > 1 - _AT_EDGE)]
    statistic = float(_neyman(pit))
    p_value = float(special.chdtrc(_COMPONENTS, statistic))
    if len(pit) < _FEWEST_FOR_LIMIT:
        p_value = _share_above(statistic, _neyman(Stream(0).generator().random((_SIMULATED, len(pit)))))
    return Check("distribution", statistic, _COMPONENTS, p_value)


def _neyman(pit: Floats) -> Floats:
    """Along the last axis."""
    orders = np.arange(1, _COMPONENTS + 1)
    means = special.eval_legendre(orders, 2 * pit[..., None] - 1).mean(-2)
    return pit.shape[-1] * (means**2 @ (2 * orders + 1))


def _share_above(statistic: float, simulated: Floats) -> float:
    """The p-value of a Monte Carlo test. Ties count, up to their rounding."""
    return float((1 + (simulated >= statistic * (1 - 1e-9)).sum()) / (1 + len(simulated)))


def lags_for(count: int) -> int:
    """How many autocorrelations so many rows can show."""
    return max(1, min(_MOST_LAGS, count // 5))


def autocorrelation(values: Floats, lags: int) -> Floats:
    """Along the last axis, at the lags from 1 on."""
    centred = values - values.mean(-1, keepdims=True)
    count = values.shape[-1]
    products = np.stack(
        [np.einsum("...t,...t", centred[..., lag:], centred[..., : count - lag]) for lag in range(lags + 1)],
        -1,
    )
    return products[..., 1:] / np.maximum(products[..., :1], 1e-300)


def levels_and_spreads(pit: Floats) -> tuple[Floats, Floats]:
    """Dependence may lie in the values, or only in their distances from the middle."""
    return pit, np.abs(pit - np.median(pit))


def check_independence(pit: Floats) -> Check:
    """The larger of two Ljung-Box statistics, with a p-value doubled for the choice, or by permutation."""
    count, lags = len(pit), lags_for(len(pit))
    weights, both = count * (count + 2) / (count - np.arange(1, lags + 1)), np.array(levels_and_spreads(pit))
    statistic = float((autocorrelation(both, lags) ** 2 @ weights).max())
    p_value = min(1.0, 2 * float(special.chdtrc(lags, statistic)))
    if count < _FEWEST_FOR_LIMIT:
        orders = Stream(0).generator().random((_SIMULATED, count)).argsort(1)
        p_value = _share_above(statistic, (autocorrelation(both[:, orders], lags) ** 2 @ weights).max(0))
    return Check("independence", statistic, lags, p_value)


def looks_sorted(values: Floats) -> bool:
    """Whether nearly every change goes one way, as in a file sorted by value, perhaps within groups."""
    signs = np.sign(np.diff(values))
    rises, falls = int((signs > 0).sum()), int((signs < 0).sum())
    if not rises or not falls:
        return rises + falls > 0
    # In a random order, rises less falls has a variance of about a third of their number.
    is_clear = abs(rises - falls) > _CLEAR * np.sqrt((rises + falls) / 3)
    return bool(is_clear and min(rises, falls) <= _MOST_BREAKS * (rises + falls))
