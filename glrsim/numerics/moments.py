"""The moments of a sample, which add up over its parts, and the errors and intervals that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Bools, Floats

_FEWEST_CONTRIBUTORS = 10
_FEWEST_SAMPLES_TO_JUDGE = 200


@dataclass(frozen=True)
class Moments:
    """For each quantity, the mean and the sums of the 2nd, 3rd and 4th powers of deviations from it."""

    count: Any  # an int, or one per quantity
    mean: Floats
    m2: Floats
    m3: Floats
    m4: Floats

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        """`values` is (quantities, n)."""
        with np.errstate(all="ignore"):
            mean = values.mean(axis=1)
            deviation = values - mean[:, None]
            square = deviation * deviation
            m3, m4 = (np.einsum("ij,ij->i", square, other) for other in (deviation, square))
            return cls(values.shape[1], mean, square.sum(axis=1), m3, m4)

    @classmethod
    def from_sums(
        cls, count: int, s1: Floats, s2: Floats, s3: Floats | None = None, s4: Floats | None = None
    ) -> "Moments":
        """From sums of the values' powers. Without the last two, nothing is ever `dominated`."""
        with np.errstate(all="ignore"):
            mean = s1 / count
            m2 = np.maximum(s2 - s1 * mean, 0.0)
            if s3 is None or s4 is None:
                return cls(count, mean, m2, np.full_like(mean, np.nan), np.full_like(mean, np.nan))
            m3 = s3 - 3 * mean * s2 + 2 * mean**2 * s1
            return cls(count, mean, m2, m3, s4 - 4 * mean * s3 + 6 * mean**2 * s2 - 3 * mean**3 * s1)

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both samples together, by the pairwise update of central sums."""
        count = self.count + other.count
        p, q = self.count / count, other.count / count
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            between = count * p * q * gap**2
            m3 = self.m3 + other.m3 + between * gap * (p - q) + 3 * gap * (p * other.m2 - q * self.m2)
            m4 = (
                self.m4
                + other.m4
                + between * gap**2 * (1 - 3 * p * q)
                + 6 * gap**2 * (p * p * other.m2 + q * q * self.m2)
                + 4 * gap * (p * other.m3 - q * self.m3)
            )
            return Moments(count, self.mean + q * gap, self.m2 + other.m2 + between, m3, m4)

    @property
    def variance(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.m2 / (self.count - 1)

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.variance / self.count)

    @property
    def contributors(self) -> Floats:
        """m2² / m4: k if k samples share the variance equally. It stays small if the variance is infinite."""
        with np.errstate(all="ignore"):
            return self.m2 / self.m4 * self.m2

    @property
    def is_constant(self) -> Bools:
        """Up to rounding."""
        return np.sqrt(self.variance) <= 1e-13 * np.abs(self.mean)

    @property
    def dominated(self) -> Bools:
        """Whether so few samples carry the variance that the standard error cannot be trusted."""
        are_few = self.contributors < _FEWEST_CONTRIBUTORS
        return are_few & ~self.is_constant & (self.count >= _FEWEST_SAMPLES_TO_JUDGE)


@dataclass(frozen=True)
class Average:
    """An estimate, with what its error and its interval need."""

    samples: Moments
    replicates: Moments  # of what is independent: the samples themselves, or the means of the scrambles

    def __add__(self, other: "Average") -> "Average":
        return Average(self.samples + other.samples, self.replicates + other.replicates)

    @property
    def estimate(self) -> Floats:
        return self.replicates.mean

    @property
    def std_error(self) -> Floats:
        return np.where(self.samples.is_constant, 0.0, self.replicates.std_error)

    def reach(self, level: float, is_skewed: Bools | bool = False) -> tuple[Floats, Floats]:
        """How many standard errors the interval extends below and above the estimate.

        Student's t, lengthened on the side of the skew where `is_skewed`, and for Sobol nets: the means of an
        unbounded integrand stay skewed however large the nets are. That end solves g(T) = ±t for the
        increasing transform g(T) = T + aT² + a²T³/3 + a/2 with a = skewness / (3√n).
        """
        own = self.replicates
        t = special.stdtrit(own.count - 1, (1 + level) / 2)
        with np.errstate(all="ignore"):
            a = np.where((own.count < self.samples.count) | is_skewed, own.m3 / own.m2**1.5 / 3, 0.0)
        a = np.where(np.isfinite(a), a, 0.0)

        def inverse(g: Floats) -> Floats:
            root = np.cbrt(1 + 3 * a * (g - a / 2))
            return 3 * (g - a / 2) / (root**2 + root + 1)  # (root − 1) / a, which also holds at a = 0

        return np.maximum(t, inverse(t)), np.maximum(t, -inverse(-t))


def best_baseline(values: Floats, control: Floats) -> float:
    """The b that minimises the variance of values − b · control. Any constant leaves the mean as it is."""
    spread = float(np.var(control))
    is_usable = np.isfinite(spread) and spread > 1e-24 * np.mean(values**2)
    return float(np.mean((values - values.mean()) * control) / spread) if is_usable else 0.0
