"""What the estimators of a distribution share: the curves that they estimate, and how they are mixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import draw_each, shape_values
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.numerics.averaging import Chunk, Integrand
from glrsim.numerics.moments import Moments
from glrsim.streams import Stream

_BORROWED_SAMPLES = 10
_FEWEST_PILOT_SAMPLES = 1024


@dataclass(frozen=True)
class Curve:
    """The distribution function of the output, perhaps differentiated in the point and in a parameter."""

    of_density: bool = False
    parameter: sp.Symbol | None = None

    @property
    def quantity(self) -> str:
        return ("density" if self.of_density else "cdf") + "_derivative" * (self.parameter is not None)

    @property
    def derivatives(self) -> tuple[sp.Symbol, ...]:
        return (OBSERVED,) * self.of_density + (self.parameter,) * (self.parameter is not None)

    def __str__(self) -> str:
        return self.quantity.replace("_", " ") + (
            f" in {self.parameter}" if self.parameter is not None else ""
        )


CDF, DENSITY = Curve(), Curve(of_density=True)


@dataclass(frozen=True, eq=False)
class Output:
    """A model's output at given parameter values."""

    observation: Observation
    values: Floats
    poles: tuple[sp.Expr, ...] = ()  # in standard variables: where one is 0, so is a divisor of the output
    ramps: tuple[sp.Expr, ...] = ()  # where the output is continuous, but too steep for a sample to land on

    def standards(self, chunk: Chunk) -> Sequence[Floats]:
        """The inputs' standard variables."""
        if chunk.net is not None:
            return self.at_uniforms(chunk.net)
        return draw_each(
            self.observation.inputs, self.observation.parameters, self.values, chunk.generator, chunk.size
        )

    def at_uniforms(self, uniforms: Floats) -> Sequence[Floats]:
        inputs = self.observation.inputs
        rows = zip(
            inputs, shape_values(inputs, self.observation.parameters, self.values), uniforms, strict=True
        )
        return [each.law.standard.at_uniform(row, *shape) for each, shape, row in rows]

    def evaluate(self, exprs: Sequence[sp.Expr], standards: Sequence[Floats]) -> Floats:
        """(expressions, samples)."""
        function = vectorised(exprs, self.observation.parameters, self.observation.standards)
        return stacked(function(self.values, standards), len(standards[0]))

    def simulate(self, standards: Sequence[Floats]) -> Floats:
        return self.evaluate([self.observation.standard_output], standards)[0]

    def pilot(self, size: int) -> Chunk:
        """Fixed numbers, for choices that must be the same in every unit of a run."""
        return Chunk(len(self.observation.inputs), size, Stream(0, ("pilot",)).generator())


class CurveSampler(Protocol):
    """One or more candidates, each of which is unbiased for every curve. `at` holds T points."""

    curves: tuple[Curve, ...]
    dimensions: int
    candidates: int
    pilot_samples: int  # the most that finding the shares may take
    chunk: int  # the most samples in one call
    has_step: bool  # in the cdf, beside a smooth part whose small error would hide a step that is rare

    def covariance(self, at: Floats, chunk: Chunk) -> Floats:
        """(curves, T, candidates, candidates), of one sample."""

    def moments(self, at: Floats, shares: Floats, chunk: Chunk) -> Moments:
        """Of the mix with `shares` (curves, T, candidates), for each curve and then each point."""


def integrand(estimator: CurveSampler, at: Floats, samples: int, stream: Stream) -> Integrand:
    """The shares come from a pilot sample of their own, drawn from `stream`, so the mix stays unbiased."""
    shares = np.ones((len(estimator.curves), len(at), 1))
    if estimator.candidates > 1:
        size = min(max(samples // 8, _FEWEST_PILOT_SAMPLES), estimator.pilot_samples)
        pilot = Chunk(estimator.dimensions, size, stream.generator())
        shares = best_shares(estimator.covariance(at, pilot), pilot.size)
    has_step = np.repeat([estimator.has_step and curve == CDF for curve in estimator.curves], len(at))
    return Integrand(
        partial(estimator.moments, at, shares), estimator.dimensions, estimator.chunk, has_step=has_step
    )


def best_shares(covariance: Floats, samples: int) -> Floats:
    """C^-1 1 / (1' C^-1 1), the mix of least variance (Peng, Fu, Hu, L'Ecuyer and Tuffin, GLR-Opt).

    Each variance is raised by a few samples' worth of its peak, so that a candidate does not win a point
    merely because no pilot sample reached it.
    """
    covariance, identity = np.nan_to_num(covariance, posinf=0.0, neginf=0.0), np.eye(covariance.shape[-1])
    peaks = (covariance * identity).max(axis=1, keepdims=True)
    floor = 1e-12 * peaks.max(axis=(2, 3), keepdims=True) + 1e-200
    raised = covariance + peaks * _BORROWED_SAMPLES / samples + floor * identity
    shares = np.linalg.solve(raised, np.ones((*covariance.shape[:-1], 1)))[..., 0]
    return shares / shares.sum(-1, keepdims=True)
