"""Finite differences in the copula's parameter."""

from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError
from glrsim.estimator.credit.integrands import chunk_size
from glrsim.model.credit.contracts import Contract
from glrsim.model.credit.scenarios import Portfolio
from glrsim.sampling.averaging import Chunk, Design, Integrand, average
from glrsim.sampling.differences import BIAS_PER_ERROR, STENCILS, ErrorModel
from glrsim.sampling.moments import Moments
from glrsim.streams import Stream

_PILOT_DRAWS = 1 << 18  # names × samples
_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class Differences:
    """`numbers` is common, independent, or own_frailty: common but for the frailty, as in the GLR-U paper."""

    portfolio: Portfolio
    contract: Contract
    scheme: str
    numbers: str

    def fits(self, step: float) -> bool:
        copula, theta = self.portfolio.copula, self.portfolio.theta
        return all(copula.allows(theta + k * step) for k in STENCILS[self.scheme].offsets)

    def require(self, step: float) -> None:
        if not self.fits(step):
            copula = self.portfolio.copula
            raise InputError(
                f"a step of {step:g} takes theta outside {copula.bounds[0]:g} to {copula.bounds[1]:g}, the "
                f"range of the {copula.name} copula. Use a smaller step, or another scheme."
            )

    def integrand(self, step: float) -> Integrand:
        names, stencil = len(self.portfolio.rates), STENCILS[self.scheme]
        # The rows of uniforms for the frailty and the names of each run. The mean's run is at θ itself.
        runs = {}
        for index, k in enumerate(dict.fromkeys([0, *stencil.offsets])):
            if self.numbers == "independent":
                runs[k] = index * (names + 1), slice(index * (names + 1) + 1, (index + 1) * (names + 1))
            else:
                runs[k] = (
                    (names + index if index and self.numbers == "own_frailty" else 0),
                    slice(1, names + 1),
                )

        def values(chunk: Chunk) -> Floats:
            paid = {}
            for k, (frailty, own) in runs.items():
                moved = replace(self.portfolio, theta=self.portfolio.theta + k * step)
                paid[k] = self.contract.value(moved.scenarios(chunk.uniforms[frailty], chunk.uniforms[own]))
            return np.stack([paid[0], stencil.apply(np.array([paid[k] for k in stencil.offsets]), step)])

        dimensions = max(max(frailty + 1, own.stop) for frailty, own in runs.values())
        return Integrand(values, dimensions, chunk_size(self.portfolio))

    def pilot_step(self, error: ErrorModel) -> float:
        """The largest of a halving series of steps whose bias is a small share of the standard error.

        The bias is extrapolated from two wide steps on common numbers, with two standard errors added.
        """
        order, wide = STENCILS[self.scheme].order, max(self.portfolio.theta, 0.5) / 2
        for _ in range(_HALVINGS):
            wide /= 1 if self.fits(wide) else 2
        self.require(wide)
        design, stream = Design(max(_PILOT_DRAWS // len(self.portfolio.rates), 1024)), Stream(0, ("step",))
        shared = replace(self, numbers="common")
        first, second = shared.integrand(wide), shared.integrand(wide / 2)

        def gap(chunk: Chunk) -> Moments:
            return Moments.of(np.subtract(first.values(chunk), second.values(chunk)))  # type: ignore[arg-type]

        found = average(replace(first, values=gap), design, stream)
        bias = (abs(found.estimate[1]) + 2 * found.std_error[1]) / (1 - 0.5**order)
        for step in wide * 0.5 ** np.arange(_HALVINGS):
            variance = average(self.integrand(step), design, stream).samples.variance[1]
            if not variance or bias * (step / wide) ** order <= BIAS_PER_ERROR * error(variance, True):
                break
        return float(step)
