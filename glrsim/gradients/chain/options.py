"""The schemas of the tasks on a Markov chain or an event system."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from glrsim.gradients.laws.options import LawKeys
from glrsim.gradients.options import EstimateKeys, Fd, Order, SamplingSettings
from glrsim.models.chain.spec import ChainPathKeys
from glrsim.settings import EstimatorSettings, Number, as_list


class ChainAuto(SamplingSettings):
    """exact for a small finite chain or a Markov chain's steady state, and otherwise lr."""

    sampler: Literal["random"] = "random"  # a path takes no fixed number of draws


class ChainLr(ChainAuto):
    """The likelihood ratio estimator of Glynn (1989), with a baseline or importance sampling."""

    baseline: bool | None = None
    importance: dict[str, Number] | None = None


class ChainFd(ChainAuto, Fd):
    """Finite differences, in which each clock keeps its random numbers; biased by the step."""


class ChainExact(EstimatorSettings):
    """Solves Kolmogorov's equations of a finite dtmc or ctmc, or the stationary ones."""


CHAIN_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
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


CHAIN_LAW_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": ChainLawAuto,
    "lr": ChainLawLr,
    "fd": ChainFd,
    "exact": ChainLawExact,
}


class ChainSensitivitySettings(ChainPathKeys, EstimateKeys):
    wrt: Annotated[list[str], BeforeValidator(as_list)] | None = None
    order: Order = 1


class ChainDistributionSettings(ChainPathKeys, LawKeys):
    pass
