"""The schemas of the tasks on a Markov chain or an event system."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from glrsim.config import sensitivity
from glrsim.config.chain_model import ChainSpec
from glrsim.config.data import PanelSettings
from glrsim.config.distribution import LawKeys
from glrsim.config.fit import FitKeys
from glrsim.config.sampling import EstimateKeys, SamplingSettings
from glrsim.config.settings import Count, EstimatorSettings, Formula, Number, Positive, Settings, as_list
from glrsim.config.simulate import SimulateKeys

MAX_EVENTS = 10_000_000


class ChainAuto(SamplingSettings):
    """exact for a small finite chain or a Markov chain's steady state, and otherwise lr."""

    sampler: Literal["random"] = "random"  # a path takes no fixed number of draws


class ChainLr(ChainAuto):
    """The likelihood ratio estimator of Glynn (1989), with a baseline or importance sampling."""

    baseline: bool | None = None
    importance: dict[str, Number] | None = None


class ChainFd(ChainAuto, sensitivity.Fd):
    """Finite differences, in which each clock keeps its random numbers; biased by the step."""


class ChainExact(EstimatorSettings):
    """Solves Kolmogorov's equations of a finite dtmc or ctmc, or the stationary ones."""


SENSITIVITY_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": ChainAuto,
    "lr": ChainLr,
    "fd": ChainFd,
    "exact": ChainExact,
}


class ChainLawLr(ChainAuto):
    """Sorts the paths' measures, and weighs them by the score of Glynn (1989)."""


class ChainLawAuto(ChainAuto):
    """exact where that applies and is quick, and otherwise lr."""


class ChainLawExact(EstimatorSettings):
    """The law of a Markov chain's state, of its steady state, or of a passage time."""


DISTRIBUTION_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": ChainLawAuto,
    "lr": ChainLawLr,
    "fd": ChainFd,
    "exact": ChainLawExact,
}


class ChainMeasureSpec(Settings):
    final: Formula | None = None
    integral: Formula | None = None
    first_passage: Formula | None = None
    steady: Formula | None = None

    @model_validator(mode="after")
    def _is_one_measure(self) -> Self:
        if sum(x is not None for x in (self.final or self.integral, self.first_passage, self.steady)) != 1:
            raise ValueError(
                "give 'final', 'integral' or both (they are added), or 'first_passage' or 'steady' alone"
            )
        return self


class ChainPathKeys(Settings):
    """A chain, how long its paths are, and what is measured on them."""

    model: ChainSpec
    measure: sensitivity.Named[ChainMeasureSpec]
    horizon: Positive | None = None
    until: Formula | None = None
    max_events: Count = MAX_EVENTS

    @property
    def measures(self) -> dict[str | None, ChainMeasureSpec]:
        return sensitivity.by_name(self.measure)


class ChainSensitivitySettings(ChainPathKeys, EstimateKeys):
    wrt: Annotated[list[str], BeforeValidator(as_list)] | None = None
    order: sensitivity.Order = 1


class ChainDistributionSettings(ChainPathKeys, LawKeys):
    pass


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


FIT_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": AutoFit,
    "mle": Mle,
    "cls": Cls,
    "cls_grid": ClsGrid,
}


class ChainFitSettings(FitKeys):
    model: ChainSpec
    data: PanelSettings
    estimator: Any = "mle"


class ChainSimulateSettings(SimulateKeys):
    model: ChainSpec
    data: PanelSettings | None = None
    horizon: Positive | None = None
    until: Formula | None = None
    max_events: Count = MAX_EVENTS
    # Accepted and unused, so that `--set task=simulate` draws the paths of any other config.
    measure: Any = None
    wrt: Any = None
    order: Any = None
