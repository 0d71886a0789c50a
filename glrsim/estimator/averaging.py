"""Monte Carlo averages of a vector of quantities, in memory that does not grow with the sample."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Bools, Floats
from glrsim.progress import report_progress
from glrsim.streams import Stream

CHUNK = 1 << 14  # small enough for an expression's temporaries to stay in cache
SCRAMBLES = 32
MOST_SOBOL_DIMENSIONS = 21_201
MOST_SOBOL_POINTS = 1 << 30

_PILOT_SAMPLES = 1 << 14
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

    def reach(self, level: float) -> tuple[Floats, Floats]:
        """How many standard errors the interval extends below and above the estimate.

        Student's t, which for Sobol nets is lengthened on the side of their skew: the means of an unbounded
        integrand stay skewed however large the nets are. That end solves g(T) = ±t for the increasing
        transform g(T) = T + aT² + a²T³/3 + a/2 with a = skewness / (3√n).
        """
        own = self.replicates
        t = special.stdtrit(own.count - 1, (1 + level) / 2)
        with np.errstate(all="ignore"):
            a = np.where(own.count < self.samples.count, own.m3 / own.m2**1.5 / 3, 0.0)
        a = np.where(np.isfinite(a), a, 0.0)

        def inverse(g: Floats) -> Floats:
            root = np.cbrt(1 + 3 * a * (g - a / 2))
            return 3 * (g - a / 2) / (root**2 + root + 1)  # (root − 1) / a, which also holds at a = 0

        return np.maximum(t, inverse(t)), np.maximum(t, -inverse(-t))


@dataclass(frozen=True)
class Chunk:
    """The randomness for `size` samples.

    `generator` serves draws whose number is not known in advance. Where `net` is None, it may also replace
    `uniforms`, as direct draws are faster than quantile functions.
    """

    dimensions: int
    size: int
    generator: np.random.Generator
    net: Floats | None = None  # (dimensions, size) scrambled Sobol points

    @cached_property
    def uniforms(self) -> Floats:
        """(dimensions, size), strictly inside the unit cube."""
        if self.net is not None:
            return self.net
        values = self.generator.random((self.dimensions, self.size))
        return np.maximum(values, 2.0**-54, out=values)


@dataclass(frozen=True)
class Integrand:
    """`values` gives (quantities, chunk.size) values, or their Moments if it has a faster way to them."""

    values: Callable[[Chunk], Floats | Moments]
    dimensions: int
    chunk: int = CHUNK  # the most samples in one call; rounded down to a power of two


@dataclass(frozen=True)
class Design:
    """`points` random samples if `scrambles` is 0; else that many Sobol nets of `points` each."""

    points: int
    scrambles: int = 0

    @property
    def samples(self) -> int:
        return self.points * max(self.scrambles, 1)


def sobol_design(samples: int, scrambles: int | None = None) -> Design:
    """At least `samples` points, in nets whose size is a power of two."""
    if scrambles:
        points = 1 << (math.ceil(samples / scrambles) - 1).bit_length()
    else:
        points = 1 << max((samples // SCRAMBLES).bit_length() - 1, 0)
    points = min(points, MOST_SOBOL_POINTS)
    return Design(points, max(scrambles or 2, math.ceil(samples / points)))


def _shifted_and_folded(net: Floats, shift: Floats) -> Floats:
    """|1 − |2(u + shift) − 2||, which leaves the points uniform and about as even.

    Scrambling keeps a net's strata where they are. A jump near the edge of one then gives every scramble the
    same error, which their spread does not show. The shift moves the strata, and the fold keeps the shift
    from adding a jump of its own where 1 wraps round to 0.
    """
    points = np.add(net, shift - 1, order="C")
    np.abs(points, out=points)
    points -= 0.5
    np.abs(points, out=points)
    points *= 2
    return np.clip(points, 2.0**-53, 1 - 2.0**-53, out=points)


def chunks(dimensions: int, points: int, sobol: bool, stream: Stream, most: int = CHUNK) -> Iterator[Chunk]:
    """`points` random samples, or one scrambled net of that size, a chunk at a time."""
    generator, most = stream.generator(), 1 << (max(most, 1).bit_length() - 1)
    engine = None
    if sobol and dimensions:
        from scipy.stats import qmc  # slow to import

        engine = qmc.Sobol(min(dimensions, MOST_SOBOL_DIMENSIONS), rng=stream.child("net").generator())
        shift = stream.child("shift").generator().random((engine.d, 1))
    for start in range(0, points, most):
        size, net = min(most, points - start), None
        if engine is not None:
            net = _shifted_and_folded(engine.random(size).T, shift)
            if dimensions > engine.d:
                net = np.vstack([net, Chunk(dimensions - engine.d, size, generator).uniforms])
        yield Chunk(dimensions, size, generator, net)


def average(integrand: Integrand, design: Design, stream: Stream) -> Average:
    sobol, done = design.scrambles > 0, 0

    def moments(chunk: Chunk) -> Moments:
        nonlocal done
        values = integrand.values(chunk)
        done += chunk.size
        report_progress(done / design.samples)
        return values if isinstance(values, Moments) else Moments.of(values)

    def group(number: int) -> Average:
        draws = chunks(integrand.dimensions, design.points, sobol, stream.child(number), integrand.chunk)
        total = reduce(Moments.__add__, map(moments, draws))
        return Average(total, Moments.of(total.mean[:, None]) if sobol else total)

    return reduce(Average.__add__, map(group, range(max(design.scrambles, 1))))


def average_to_target(
    integrand: Integrand, target: float, most: int, scrambles: int, stream: Stream
) -> Average:
    """Grows the sample until every standard error is at most `target`, or `most` samples are reached.

    A standard error that rests on a few samples, or on no variation at all, does not end the search early.
    Sobol nets are drawn afresh at each size, as nets of different sizes do not pool well.
    """
    groups = max(scrambles, 1)
    points = max(min(_PILOT_SAMPLES, most) // groups, 1)
    if scrambles:
        points = 1 << (points.bit_length() - 1)
    result = average(integrand, Design(points, scrambles), stream.child("round", 0))
    while np.isfinite(result.std_error).all():
        count, excess = result.samples.count, float(result.std_error.max()) / target
        doubtful = result.samples.dominated.any() or not result.samples.m2.any()
        if excess <= 1 and not (doubtful and count < 64 * _PILOT_SAMPLES):
            break
        again = stream.child("round", count)
        if scrambles:
            growth = 1 << min(max(math.ceil(math.log2(max(excess, 1))), 1), 5)
            points = min(points * growth, 1 << (max(most // groups, 1).bit_length() - 1), MOST_SOBOL_POINTS)
            if points * groups <= count:
                break
            result = average(integrand, Design(points, scrambles), again)
        else:
            growth_needed = 1.05 * min(excess, 8.0) ** 2 if excess > 1 else 4.0
            more = min(math.ceil(count * growth_needed), most) - count
            if more <= 0:
                break
            result += average(integrand, Design(more), again)
    return result
