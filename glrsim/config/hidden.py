"""The estimators of `task: fit` for a model with a hidden state. Its other keys are those of any fit."""

from typing import Annotated, Any

from pydantic import Field

from glrsim.config.fit import AutoSearch, RobbinsMonro, Search
from glrsim.config.settings import Count, EstimatorSettings, Number

Particles = Annotated[Count, Field(ge=16, le=2**24)]


class ParticleAuto(EstimatorSettings):
    """A particle filter with a fixed-lag score; the lag and the particle count are chosen for you."""

    particles: Particles | None = None
    max_particles: Particles | None = None
    lag: Count | None = None
    samples: Annotated[Count, Field(ge=2)] | None = None  # in a batch of inputs
    reuse: bool = True
    redraw_below: Annotated[Number, Field(ge=0, le=1)] = 1 / 3
    sa: Any = None


class HiddenAuto(ParticleAuto):
    """An exact likelihood if the model has one. Any option of the particle filter selects the filter."""

    max_samples: Count | None = None  # for the inputs that are left in a row, given the state


class HiddenExact(EstimatorSettings):
    """A recursion, the forward algorithm, the Kalman filter or quadrature; else a refusal with the cause."""


class ParticleConditional(ParticleAuto):
    """Weights from the output solved for one input. With robbins_monro, GSMLE(∞) of Peng et al. (2020)."""

    pivot: str | None = None


class ParticleGlr(ParticleConditional):
    """Weights and their derivatives by GLR, as in Section 3.2 of Peng et al. (2020)."""

    upper_tail: bool = False
    change_of_variables: bool = False


ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": HiddenAuto,
    "exact": HiddenExact,
    "conditional": ParticleConditional,
    "glr": ParticleGlr,
}
SEARCHES: dict[str, type[Search]] = {"auto": AutoSearch, "robbins_monro": RobbinsMonro}
