"""The schemas of the tasks that estimate a network's measures."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from glrsim.gradients.laws.options import LawKeys
from glrsim.gradients.options import EstimateKeys, SamplingSettings
from glrsim.models.network.spec import NetworkKeys
from glrsim.settings import as_list


class NetworkAuto(SamplingSettings):
    """The score where it is valid, and else finite differences; to 1% in a mean and 3% in a derivative."""

    sampler: Literal["random"] = "random"  # a path takes no fixed number of draws


class NetworkLr(NetworkAuto):
    """The score of the draws in a window before each customer leaves."""


NETWORK_ESTIMATORS: dict[str, type[SamplingSettings]] = {"auto": NetworkAuto, "lr": NetworkLr}


class NetworkSensitivitySettings(NetworkKeys, EstimateKeys):
    wrt: Annotated[list[str], BeforeValidator(as_list)] | None = None


class NetworkDistributionSettings(NetworkKeys, LawKeys):
    pass
