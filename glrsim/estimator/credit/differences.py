"""Finite differences in a portfolio's parameters."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError
from glrsim.estimator.credit.integrands import chunk_size
from glrsim.model.credit.build import CreditModel
from glrsim.model.credit.contracts import Contract
from glrsim.model.credit.scenarios import Portfolio
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.sampling.differences import ErrorModel, Stencil
from glrsim.sampling.step_choice import Outputs, StepPilot
from glrsim.streams import Stream

_PILOT_DRAWS = 1 << 19  # names × samples
_FEWEST_PILOT_SAMPLES = 1024
_RUNGS = 12  # each tabulates the frailty anew


@dataclass(frozen=True, eq=False)
class Differences:
    """`numbers` is common, independent, or own_frailty: common but for the frailty, as in the GLR-U paper."""

    model: CreditModel
    stencil: Stencil
    numbers: str

    def _points(self, values: Floats, name: str, step: float) -> list[Floats]:
        return self.stencil.points(values, list(self.model.parameters).index(name), step)

    def require(self, name: str, step: float) -> None:
        try:
            list(map(self.model.at, self._points(self.model.values, name, step)))
        except InputError as error:
            raise InputError(
                f"a step of {step:g} takes {error.message} Use a smaller step, or another scheme."
            ) from None

    def _payments(self, runs: Sequence[tuple[Portfolio, Contract]], chunk: Chunk) -> Floats:
        """(runs, samples). Each further run takes new uniforms for what it does not share."""
        size, paid = len(self.model.portfolio.rates) + 1, []
        for run, (portfolio, contract) in enumerate(runs):
            first = run * size * (self.numbers == "independent")
            frailty = size + run - 1 if run and self.numbers == "own_frailty" else first
            scenarios = portfolio.scenarios(chunk.uniforms[frailty], chunk.uniforms[first + 1 : first + size])
            paid.append(contract.value(scenarios))
        return np.array(paid)

    def _dimensions(self, runs: int) -> int:
        size = len(self.model.portfolio.rates) + 1
        return {"common": size, "independent": runs * size, "own_frailty": size + runs - 1}[self.numbers]

    def integrand(self, centre: Floats, steps: Mapping[str, float]) -> Integrand:
        offsets = list(dict.fromkeys([0, *self.stencil.offsets]))  # the mean's run is at the centre itself
        order = [offsets.index(k) for k in self.stencil.offsets]
        middle, beside = (
            self.model.at(centre),
            replace(self, stencil=replace(self.stencil, offsets=tuple(offsets[1:]))),
        )
        runs = [[middle, *map(self.model.at, beside._points(centre, *each))] for each in steps.items()]

        def values(chunk: Chunk) -> Floats:
            paid = [self._payments(own, chunk) for own in runs or [[middle]]]
            slopes = (
                self.stencil.apply(x[order], step) for x, step in zip(paid, steps.values(), strict=False)
            )
            return np.stack([paid[0][0], *slopes])

        return Integrand(values, self._dimensions(len(offsets)), chunk_size(middle[0]))

    def _pilot_outputs(self, points: list[Floats]) -> Floats | None:
        with suppress(InputError):
            runs, names = list(map(self.model.at, points)), len(self.model.portfolio.rates)
            return self._payments(runs, pilot_chunk(self._dimensions(len(runs)), names))
        return None

    def pilot_step(self, name: str, error: ErrorModel) -> float:
        shared = replace(self, numbers="common")._pilot_outputs
        unshared = None if self.numbers == "common" else self._pilot_outputs
        try:
            return pilot_step(self.model, name, self.stencil, shared, error, unshared)
        except NotApplicableError as refusal:
            raise NotApplicableError(f"{refusal.message}. Use another scheme.") from None


def pilot_chunk(dimensions: int, names: int = 0) -> Chunk:
    size = max(_PILOT_DRAWS // (names or dimensions), _FEWEST_PILOT_SAMPLES)
    return Chunk(dimensions, size, Stream(0, ("step",)).generator())


def pilot_step(
    model: CreditModel,
    name: str,
    stencil: Stencil,
    outputs: Outputs,
    error: ErrorModel,
    unshared: Outputs | None = None,
) -> float:
    """Raises NotApplicableError with a clause."""
    index = list(model.parameters).index(name)
    return StepPilot(outputs, model.values, index, name, stencil, rungs=_RUNGS).choose(error, unshared)
