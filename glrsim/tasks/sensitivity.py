"""`task: sensitivity`: an expectation, and its derivatives in the parameters."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from glrsim.config.credit import CreditSettings
from glrsim.config.sensitivity import SensitivitySettings
from glrsim.estimator.plan import Estimator
from glrsim.tasks.sampling import SamplingTask


class SensitivityTask(SamplingTask):
    """Each kind of model is imported on demand, as its libraries may be slow to load."""

    def __init__(self, settings: Any, folder: Path) -> None:
        if isinstance(settings, SensitivitySettings):
            from glrsim.estimator.paths.measured import MeasuredProcess
            from glrsim.estimator.paths.question import PathEstimator

            process = MeasuredProcess(settings)
            super().__init__(
                settings, "expression", process, process.notes, partial(PathEstimator, subject=process)
            )
            return
        estimator: Callable[..., Estimator]
        subjects: Any
        if isinstance(settings, CreditSettings):
            from glrsim.estimator.credit.law import credit_estimator, measured_contracts

            form, estimator, subjects = "credit", credit_estimator, measured_contracts(settings, folder)
        else:
            from glrsim.estimator.chain.means import chain_estimator
            from glrsim.estimator.chain.measured import measured_chains

            form, estimator, subjects = "chain", chain_estimator, measured_chains(settings)
        first = next(iter(subjects.values()))
        prepare = partial(estimator, subjects=subjects, asked=settings.wrt, order=settings.order)
        super().__init__(settings, form, first, first.notes, prepare)
