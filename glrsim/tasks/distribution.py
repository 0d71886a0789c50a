"""`task: distribution`: the law of a model's measure, and how it moves with the parameters."""

import time
from pathlib import Path
from typing import Any

from glrsim.config.chain_tasks import ChainDistributionSettings
from glrsim.config.credit import CreditDistributionSettings
from glrsim.config.limits import require_listable
from glrsim.estimator.curves.plans import TallyingPlan
from glrsim.estimator.curves.question import CurvePlan, process_question
from glrsim.estimator.curves.sampled import SampledLaw
from glrsim.estimator.plan import Question
from glrsim.tasks.base import Outcome, Unit, UnitStreams
from glrsim.tasks.sampling import SamplingTask
from glrsim.tasks.sampling_tables import moment_columns

_QUANTILE_PART = (
    -1
)  # the unit that finds a replication's quantiles; those of sorted samples count down from it
_ROWS_APART = 1 << 32  # between the row numbers of the curves, the quantiles and each sampled law
_VALUES_PER_POINT = 10  # the moments that a part stores


class DistributionTask(SamplingTask):
    def __init__(self, settings: Any, folder: Path) -> None:
        super().__init__(settings, _question(settings, folder))
        rows = sum(len(self.plans[unit.estimator].quantities) for unit in super().units())
        rows += settings.replications * sum(len(law.quantities) for x in self.plans for law in self._laws(x))
        self.stored_values = rows * _VALUES_PER_POINT

    def _laws(self, label: str) -> list[SampledLaw]:
        """One entry for each part."""
        plan = self.plans[label]
        laws = plan.laws if isinstance(plan, TallyingPlan) else ()
        require_listable(self.settings.replications * sum(law.parts for law in laws))
        return [law for law in laws for _ in range(law.parts)]

    def units(self) -> list[Unit]:
        units = super().units()
        for label, plan in self.plans.items():
            first = _QUANTILE_PART - (not (isinstance(plan, CurvePlan) and len(plan.levels)))
            parts = range(first, _QUANTILE_PART - 1 - len(self._laws(label)), -1)
            require_listable(len(units) + self.settings.replications * len(parts))
            units += [Unit(label, n + 1, part) for n in range(self.settings.replications) for part in parts]
        return units

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        plan, began = self.plans[unit.estimator], time.thread_time()
        if unit.part >= 0:
            return super().run(unit, streams)
        assert isinstance(plan, TallyingPlan)
        if isinstance(plan, CurvePlan) and unit.part == _QUANTILE_PART:
            (found, rows, warnings), block = plan.estimate_quantiles(streams.own), 0
        else:
            law = self._laws(unit.estimator)[_QUANTILE_PART - 1 - unit.part]
            (found, warnings), rows, block = (
                law.estimate(streams.own),
                law.quantities,
                1 + plan.laws.index(law),
            )
        table = moment_columns(found, rows, time.thread_time() - began)
        table["row"] = [-1 - index - block * _ROWS_APART for index in table["row"]]
        return Outcome({"moments": table}, warnings)


def _question(settings: Any, folder: Path) -> Question:
    """Each is imported on demand, as its libraries may be slow to load."""
    if isinstance(settings, ChainDistributionSettings):
        from glrsim.estimator.chain.law import ChainLawQuestion

        return ChainLawQuestion(settings)
    if isinstance(settings, CreditDistributionSettings):
        from glrsim.estimator.credit.law import CreditLawQuestion

        return CreditLawQuestion(settings, folder)
    return process_question(settings)
