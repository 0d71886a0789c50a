"""`task: distribution`: the law of a model's output, and how it moves with the parameters."""

import time
from dataclasses import replace
from pathlib import Path

from glrsim.config.distribution import DistributionSettings
from glrsim.estimator.curves.question import CurvePlan, CurveQuestion
from glrsim.tasks.base import Outcome, Unit, UnitStreams, replicated
from glrsim.tasks.sampling import SamplingTask
from glrsim.tasks.sampling_tables import moment_columns

_QUANTILE_PART = -1  # the unit that finds a replication's quantiles
_VALUES_PER_POINT = 10  # the moments that a part stores


class DistributionTask(SamplingTask):
    def __init__(self, settings: DistributionSettings, folder: Path) -> None:
        super().__init__(settings, CurveQuestion(settings))
        rows = sum(len(self.plans[unit.estimator].quantities) for unit in super().units())
        self.stored_values = rows * _VALUES_PER_POINT

    def units(self) -> list[Unit]:
        whole = replicated(self.plans if self.settings.quantiles else (), self.settings.replications)
        return super().units() + [replace(unit, part=_QUANTILE_PART) for unit in whole]

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        plan, began = self.plans[unit.estimator], time.thread_time()
        if unit.part != _QUANTILE_PART:
            return super().run(unit, streams)
        assert isinstance(plan, CurvePlan)
        found, rows, warnings = plan.estimate_quantiles(streams.own)
        table = moment_columns(found, rows, time.thread_time() - began)
        table["row"] = [-1 - index for index in table["row"]]  # apart from the curves' rows
        return Outcome({"moments": table}, warnings)
