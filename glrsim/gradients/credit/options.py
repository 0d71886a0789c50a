"""The schemas of the tasks on a credit portfolio."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from glrsim.gradients.laws.options import LawKeys
from glrsim.gradients.options import EstimateKeys, Fd, Lr, Order, SamplingSettings
from glrsim.models.credit.spec import CreditKeys
from glrsim.settings import EstimatorSettings, as_list


class CreditAuto(SamplingSettings):
    """exact for a small tranche; else conditional on Sobol points, or lr for a Python payoff."""

    sampler: Literal["random", "sobol"] = "sobol"


class CreditConditional(SamplingSettings):
    """Integrates out one name's default time at a time."""


class CreditGlr(SamplingSettings):
    """The GLR estimator with uniform inputs, as Peng, Fu, Hu, L'Ecuyer and Tuffin give it."""


class CreditLr(Lr):
    """The score of the frailty and of the defaults that the contract sees."""


class CreditIpa(SamplingSettings):
    """The pathwise derivative; valid only for the premium leg under a continuous frailty."""


class CreditFd(Fd):
    """Finite differences, which have a bias."""

    numbers: Literal["common", "independent", "own_frailty"] = "common"  # type: ignore[assignment]


class CreditExact(EstimatorSettings):
    """A tranche's loss, by a recursion over the names and quadrature over the frailty."""


CREDIT_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": CreditAuto,
    "conditional": CreditConditional,
    "glr": CreditGlr,
    "lr": CreditLr,
    "ipa": CreditIpa,
    "fd": CreditFd,
    "exact": CreditExact,
}


class CreditLawAuto(CreditAuto):
    """exact where that applies and is quick, and otherwise lr on Sobol points."""


class CreditLawLr(SamplingSettings):
    """Sorts the payments, and weighs them by the score of the frailty and of the defaults."""


CREDIT_LAW_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": CreditLawAuto,
    "lr": CreditLawLr,
    "fd": Fd,
    "exact": CreditExact,
}


class CreditSettings(CreditKeys, EstimateKeys):
    wrt: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=lambda: ["theta"])
    order: Order = 1


class CreditDistributionSettings(CreditKeys, LawKeys):
    pass
