"""Finite differences in the copula's parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError
from glrsim.estimator.credit.integrands import chunk_size
from glrsim.model.credit.contracts import Contract
from glrsim.model.credit.scenarios import Portfolio
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.sampling.differences import ErrorModel, Stencil
from glrsim.sampling.step_choice import StepPilot
from glrsim.streams import Stream

_PILOT_DRAWS = 1 << 19  # names × samples
_FEWEST_PILOT_SAMPLES = 1024
_RUNGS = 12  # each tabulates the frailty anew


@dataclass(frozen=True, eq=False)
class Differences:
    """`numbers` is common, independent, or own_frailty: common but for the frailty, as in the GLR-U paper."""

    portfolio: Portfolio
    contract: Contract
    stencil: Stencil
    numbers: str

    def fits(self, step: float) -> bool:
        copula, theta = self.portfolio.copula, self.portfolio.theta
        return all(copula.allows(theta + k * step) for k in self.stencil.offsets)

    def require(self, step: float) -> None:
        if not self.fits(step):
            copula = self.portfolio.copula
            raise InputError(
                f"a step of {step:g} takes theta outside {copula.bounds[0]:g} to {copula.bounds[1]:g}, the "
                f"range of the {copula.name} copula. Use a smaller step, or another scheme."
            )

    def _payments(self, thetas: Sequence[float], chunk: Chunk) -> Floats:
        """(thetas, samples). Each further run takes new uniforms for what it does not share."""
        size, paid = len(self.portfolio.rates) + 1, []
        for run, theta in enumerate(thetas):
            first = run * size * (self.numbers == "independent")
            frailty = size + run - 1 if run and self.numbers == "own_frailty" else first
            scenarios = replace(self.portfolio, theta=theta).scenarios(
                chunk.uniforms[frailty], chunk.uniforms[first + 1 : first + size]
            )
            paid.append(self.contract.value(scenarios))
        return np.array(paid)

    def _dimensions(self, runs: int) -> int:
        size = len(self.portfolio.rates) + 1
        return {"common": size, "independent": runs * size, "own_frailty": size + runs - 1}[self.numbers]

    def integrand(self, step: float) -> Integrand:
        offsets = list(dict.fromkeys([0, *self.stencil.offsets]))  # the mean's run is at θ itself

        def values(chunk: Chunk) -> Floats:
            paid = self._payments([self.portfolio.theta + k * step for k in offsets], chunk)
            return np.stack(
                [paid[0], self.stencil.apply(paid[[offsets.index(k) for k in self.stencil.offsets]], step)]
            )

        return Integrand(values, self._dimensions(len(offsets)), chunk_size(self.portfolio))

    def _pilot_outputs(self, points: list[Floats]) -> Floats | None:
        thetas = [float(point[0]) for point in points]
        if not all(map(self.portfolio.copula.allows, thetas)):
            return None
        size = max(_PILOT_DRAWS // len(self.portfolio.rates), _FEWEST_PILOT_SAMPLES)
        return self._payments(
            thetas, Chunk(self._dimensions(len(thetas)), size, Stream(0, ("step",)).generator())
        )

    def pilot_step(self, error: ErrorModel) -> float:
        shared, theta = replace(self, numbers="common")._pilot_outputs, np.array([self.portfolio.theta])
        pilot = StepPilot(shared, theta, 0, "theta", self.stencil, rungs=_RUNGS)
        try:
            return pilot.choose(error, None if self.numbers == "common" else self._pilot_outputs)
        except NotApplicableError as refusal:
            raise NotApplicableError(f"{refusal.message}. Use another scheme.") from None
