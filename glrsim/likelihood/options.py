"""The estimators of `task: fit`, and their options."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from glrsim.data.options import DataSettings, PanelSettings
from glrsim.data.visits import LogSettings
from glrsim.inference.options import AutoSearch, FitKeys, PosteriorKeys, RobbinsMonro, Search, TwoTimescale
from glrsim.models.chain.spec import FittedChainSpec
from glrsim.models.network.spec import NetworkSpec
from glrsim.models.process.spec import FittedModelSpec
from glrsim.settings import Count, EstimatorSettings, Formula, Number, Positive, as_list

ROW_SEARCHES: dict[str, type[Search]] = {
    "auto": AutoSearch,
    "robbins_monro": RobbinsMonro,
    "two_timescale": TwoTimescale,
}


class RowAuto(EstimatorSettings):
    """The conditional estimator, with the pivot and the sample size chosen for you."""

    samples: Count | None = None
    max_samples: Count | None = None
    reuse: bool = True
    sa: Any = None


class RowConditional(RowAuto):
    """Solves the output for one input, and averages that input's density over the others."""

    pivot: str | None = None
    sampler: Literal["sobol", "random"] = "sobol"


class RowGlr(RowAuto):
    """The generalized likelihood ratio estimator of Peng et al. (2020)."""

    pivot: str | None = None
    upper_tail: bool = False
    change_of_variables: bool = False


class RowExact(EstimatorSettings):
    """Baseline: the maximum likelihood estimate, in closed form or by quadrature."""


class InputMle(EstimatorSettings):
    """Baseline: the maximum likelihood estimate if the inputs themselves were observed."""


ROW_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": RowAuto,
    "conditional": RowConditional,
    "glr": RowGlr,
    "exact": RowExact,
    "input": InputMle,
}


class FitSettings(FitKeys):
    model: FittedModelSpec
    data: DataSettings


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


HIDDEN_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": HiddenAuto,
    "exact": HiddenExact,
    "conditional": ParticleConditional,
    "glr": ParticleGlr,
}


HIDDEN_SEARCHES: dict[str, type[Search]] = {"auto": AutoSearch, "robbins_monro": RobbinsMonro}


class AutoFit(EstimatorSettings):
    """mle."""


class Mle(EstimatorSettings):
    """Maximum likelihood, for states seen at discrete times or a path seen continuously."""

    errors: Literal["information", "sandwich"] | None = None  # outranks the fit's own


class Cls(EstimatorSettings):
    """Conditional least squares, with expectations from the matrix exponential."""

    function: Annotated[list[Formula], BeforeValidator(as_list), Field(min_length=1)] | None = None


class ClsGrid(Cls):
    """Conditional least squares on shrinking grids, with expectations from simulated paths."""

    schedule: Literal["practical", "paper"] = "practical"
    samples: Annotated[Count, Field(ge=32)] = 1024
    iterations: Annotated[Count, Field(le=100)] | None = None
    delta: Annotated[Positive, Field(le=1)] | None = None
    max_paths: Count = 2_000_000_000

    @model_validator(mode="after")
    def _refuse_idle_delta(self) -> Self:
        if self.delta and self.schedule != "paper":
            raise ValueError("'delta' needs 'schedule: paper'")
        return self


CHAIN_FIT_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": AutoFit,
    "mle": Mle,
    "cls": Cls,
    "cls_grid": ClsGrid,
}


class ChainFitSettings(FitKeys):
    model: FittedChainSpec
    data: PanelSettings
    estimator: Any = "mle"


class NetworkFitSettings(FitKeys):
    model: NetworkSpec
    data: LogSettings
    horizon: Positive | None = None  # to which arrivals were watched, from time 0


class NetworkPosteriorSettings(PosteriorKeys, NetworkFitSettings):
    pass


class PosteriorSettings(PosteriorKeys, FitSettings):
    pass


class ChainPosteriorSettings(PosteriorKeys, ChainFitSettings):
    estimator: Any = "auto"


# Those that estimate the likelihood itself.
POSTERIOR_ESTIMATORS = ("auto", "exact", "conditional", "mle")
