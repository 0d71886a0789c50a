"""The schema of `task: simulate`."""

from typing import Annotated, Any

from pydantic import Field

from glrsim.data.options import DataSettings, PanelSettings
from glrsim.models.chain.spec import MAX_EVENTS, ChainSpec
from glrsim.models.network.spec import NetworkSpec
from glrsim.models.process.spec import ModelSpec
from glrsim.settings import Count, Formula, Positive, RunSettings, Settings


class SimulateKeys(RunSettings):
    # Accepted and unused, so that `--set task=simulate` draws the data of a fit's config.
    fit: Any = None
    estimator: Any = None
    sa: Any = None
    errors: Any = None
    level: Any = None
    intervals: Any = None
    resamples: Any = None


class SimulateSettings(SimulateKeys):
    model: ModelSpec
    data: DataSettings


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


class NetworkSimulateSettings(SimulateKeys):
    model: NetworkSpec
    horizon: Positive
    measure: Any = None  # accepted and unused, as for a chain
    wrt: Any = None


MOST_SCENARIOS = 10_000_000


class ScenarioCount(Settings):
    simulate: Annotated[Count, Field(le=MOST_SCENARIOS)]


class CreditSimulateSettings(SimulateKeys):
    model: dict[str, Any]
    data: ScenarioCount
    wrt: Any = None  # accepted and unused, so that `--set task=simulate` serves a sensitivity's config
