"""The schema of `task: simulate`."""

from typing import Any

from glrsim.config.data import DataSettings
from glrsim.config.models import ModelSpec
from glrsim.config.settings import RunSettings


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
