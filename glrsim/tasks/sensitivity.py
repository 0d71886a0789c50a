"""`task: sensitivity`: an expectation, and its derivatives in the parameters."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from glrsim.gradients.credit.options import CreditSettings
from glrsim.gradients.estimator import Estimator
from glrsim.gradients.network.options import NetworkSensitivitySettings
from glrsim.gradients.options import SensitivitySettings
from glrsim.tasks.sampling import SamplingTask


class SensitivityTask(SamplingTask):
    """Each kind of model is imported on demand, as its libraries may be slow to load."""

    def __init__(self, settings: Any, folder: Path) -> None:
        if isinstance(settings, SensitivitySettings):
            from glrsim.gradients.paths.estimator import PathEstimator
            from glrsim.gradients.paths.measured import MeasuredProcess

            process = MeasuredProcess(settings)
            super().__init__(
                settings, "expression", process, process.notes, partial(PathEstimator, subject=process)
            )
            return
        if isinstance(settings, NetworkSensitivitySettings):
            from glrsim.gradients.network.means import MeasuredNetwork, NetworkEstimator

            network = MeasuredNetwork(settings)
            super().__init__(
                settings,
                "network",
                network,
                (),
                partial(NetworkEstimator, subject=network, asked=settings.wrt),
            )
            return
        estimator: Callable[..., Estimator]
        subjects: Any
        if isinstance(settings, CreditSettings):
            from glrsim.gradients.credit.measured import credit_estimator, measured_contracts

            form, estimator, subjects = "credit", credit_estimator, measured_contracts(settings, folder)
        else:
            from glrsim.gradients.chain.means import chain_estimator
            from glrsim.gradients.chain.measured import measured_chains

            form, estimator, subjects = "chain", chain_estimator, measured_chains(settings)
        first = next(iter(subjects.values()))
        prepare = partial(estimator, subjects=subjects, asked=settings.wrt, order=settings.order)
        super().__init__(settings, form, first, first.notes, prepare)
