"""`task: sensitivity`: an expectation, and its derivatives in the parameters."""

from pathlib import Path
from typing import Any

from glrsim.config.chain_tasks import ChainSensitivitySettings
from glrsim.config.credit import CreditSettings
from glrsim.estimator.plan import Question
from glrsim.tasks.sampling import SamplingTask


class SensitivityTask(SamplingTask):
    def __init__(self, settings: Any, folder: Path) -> None:
        super().__init__(settings, _question(settings, folder))


def _question(settings: Any, folder: Path) -> Question:
    """Each is imported on demand, as its libraries may be slow to load."""
    if isinstance(settings, ChainSensitivitySettings):
        from glrsim.estimator.chain.question import ChainQuestion

        return ChainQuestion(settings)
    if isinstance(settings, CreditSettings):
        from glrsim.estimator.credit.question import CreditQuestion

        return CreditQuestion(settings, folder)
    from glrsim.estimator.paths.question import PathQuestion

    return PathQuestion(settings)
