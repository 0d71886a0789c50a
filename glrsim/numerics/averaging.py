"""Monte Carlo averages of a vector of quantities, in memory that does not grow with the sample."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from glrsim.arrays import Floats, power_below
from glrsim.numerics.moments import Average, Moments
from glrsim.progress import report_progress
from glrsim.streams import Stream

CHUNK = 1 << 14  # small enough for an expression's temporaries to stay in cache
SCRAMBLES = 32
MOST_SOBOL_DIMENSIONS = 21_201
MOST_SOBOL_POINTS = 1 << 30

_PILOT_SAMPLES = 1 << 14
_MANY_DIMENSIONS, _SPARE_BITS = 64, 3
_FEWEST_BITS = 18  # the highest degree among SciPy's polynomials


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
    first_round: int = _PILOT_SAMPLES  # of the search for a target; fewer where a sample is costly
    # For each row, whether it has a step as high as its mean. One that no sample met may still weigh 1 / n.
    has_step: Any = False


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
        points = power_below(samples // SCRAMBLES)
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
    generator, most = stream.generator(), power_below(most)
    engine = None
    if sobol and dimensions:
        from scipy.stats import qmc  # slow to import

        # Scrambling takes the cube of the bits for each dimension, and the shift supplies the lower ones.
        bits = (
            min(max(points.bit_length() + _SPARE_BITS, _FEWEST_BITS), 30)
            if dimensions > _MANY_DIMENSIONS
            else None
        )
        engine = qmc.Sobol(
            min(dimensions, MOST_SOBOL_DIMENSIONS), bits=bits, rng=stream.child("net").generator()
        )
        shift = stream.child("shift").generator().random((engine.d, 1))
    for start in range(0, points, most):
        size, net = min(most, points - start), None
        if engine is not None:
            net = _shifted_and_folded(engine.random(size).T, shift)
            if dimensions > engine.d:
                net = np.vstack([net, Chunk(dimensions - engine.d, size, generator).uniforms])
        yield Chunk(dimensions, size, generator, net)


def average(integrand: Integrand, design: Design, stream: Stream) -> Average:
    """Over the design's samples, a chunk at a time."""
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

    result = reduce(Average.__add__, map(group, range(max(design.scrambles, 1))))
    if not np.any(integrand.has_step):
        return result
    unseen = (integrand.has_step * result.estimate / design.samples) ** 2
    return Average(
        *(replace(x, m2=x.m2 + unseen * x.count * (x.count - 1)) for x in (result.samples, result.replicates))
    )


def average_to_target(
    integrand: Integrand, target: float, most: int, scrambles: int, stream: Stream, judged: Any = slice(None)
) -> Average:
    """Grows the sample until each `judged` row's standard error is at most `target`, or it has `most`.

    A standard error that rests on a few samples, or on no variation at all, does not end the search early.
    Sobol nets are drawn afresh at each size, as nets of different sizes do not pool well.
    """
    groups = max(scrambles, 1)
    points = max(min(integrand.first_round, most) // groups, 1)
    if scrambles:
        points = power_below(points)
    result = average(integrand, Design(points, scrambles), stream.child("round", 0))
    while np.isfinite(result.std_error).all():
        count, excess = result.samples.count, float(result.std_error[judged].max()) / target
        doubtful = result.samples.dominated[judged].any() or not result.samples.m2.any()
        if excess <= 1 and not (doubtful and count < 64 * integrand.first_round):
            break
        again = stream.child("round", count)
        if scrambles:
            growth = 1 << min(max(math.ceil(math.log2(max(excess, 1))), 1), 5)
            points = min(points * growth, power_below(most // groups), MOST_SOBOL_POINTS)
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
