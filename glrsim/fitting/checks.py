"""Tests of a fitted model through its probability integral transforms.

Under the right model, each observation's one-step-ahead cdf at its observed value is uniform, and
independent of the others. Having fitted the parameters to the same data makes both tests lenient.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glrsim.arrays import Floats

SIGNIFICANCE = 0.01
FEWEST_ROWS = 20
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
    orders = np.arange(1, _COMPONENTS + 1)
    means = special.eval_legendre(orders[:, None], 2 * pit - 1).mean(1)
    statistic = float(len(pit) * np.sum((2 * orders + 1) * means**2))
    return Check("distribution", statistic, _COMPONENTS, float(special.chdtrc(_COMPONENTS, statistic)))


def lags_for(count: int) -> int:
    """How many autocorrelations so many rows can show."""
    return max(1, min(_MOST_LAGS, count // 5))


def autocorrelation(values: Floats, lags: int) -> Floats:
    """At the lags from 1 on."""
    centred = values - values.mean()
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    return products / max(float(centred @ centred), 1e-300)


def levels_and_spreads(pit: Floats) -> tuple[Floats, Floats]:
    """Dependence may lie in the values, or only in their distances from the middle."""
    return pit, np.abs(pit - np.median(pit))


def check_independence(pit: Floats) -> Check:
    """The larger of two Ljung-Box statistics, with a p-value doubled for the choice."""
    count, lags = len(pit), lags_for(len(pit))
    weights = count * (count + 2) / (count - np.arange(1, lags + 1))
    statistic = max(float(weights @ autocorrelation(values, lags) ** 2) for values in levels_and_spreads(pit))
    return Check("independence", statistic, lags, min(1.0, 2 * float(special.chdtrc(lags, statistic))))


def looks_sorted(values: Floats) -> bool:
    """Whether nearly every change goes one way, as in a file sorted by value, perhaps within groups."""
    signs = np.sign(np.diff(values))
    rises, falls = int((signs > 0).sum()), int((signs < 0).sum())
    if not rises or not falls:
        return rises + falls > 0
    # In a random order, rises less falls has a variance of about a third of their number.
    is_clear = abs(rises - falls) > _CLEAR * np.sqrt((rises + falls) / 3)
    return bool(is_clear and min(rises, falls) <= _MOST_BREAKS * (rises + falls))
