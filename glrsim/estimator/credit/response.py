"""A credit contract's statistics as functions of theta, the rates and the losses."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from glrsim.arrays import Floats
from glrsim.config.credit import CreditSettings
from glrsim.estimator.common import CommonSample
from glrsim.estimator.credit.law import CreditMeasurable
from glrsim.estimator.credit.question import CreditPlan, CreditQuestion
from glrsim.estimator.curves.response import LawResponse
from glrsim.estimator.response import Statistic
from glrsim.streams import Stream


class CreditResponse(LawResponse):
    """A simulated mean takes the estimator of a sensitivity, which has less variance than the law's."""

    def __init__(
        self,
        settings: CreditSettings,
        statistics: Sequence[Statistic],
        wrt: Sequence[str],
        estimator: Any,
        folder: Path,
    ) -> None:
        question = CreditQuestion(
            settings.model_copy(update={"wrt": list(wrt), "order": 1, "measure": None}), folder
        )
        super().__init__([CreditMeasurable(question.model)] * len(statistics), statistics, wrt, estimator)
        self.notes, self.checksums, self.steps = question.notes, question.checksums, question.movers.count
        if not self.is_exact:
            self.plan = CreditPlan(estimator, question, question.model)
            self.baseline = self.plan.baseline(Stream(0, ("pilot",)))

    def exact_mean(self, subject: CreditMeasurable, values: Floats, is_optional: bool) -> Floats:
        return subject.exact(values, self.wrt, is_optional).mean()[0]

    def sampled_mean(self, values: Floats, sample: CommonSample) -> Floats:
        return sample.means(self.plan.at(values, self.baseline))
