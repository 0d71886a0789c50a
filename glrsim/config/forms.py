"""The keys that each task takes, for each form in which a model can be written."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from glrsim.config import chain_tasks, credit, distribution, fit, hidden, optimize, sensitivity, simulate
from glrsim.config.settings import EstimatorSettings
from glrsim.errors import InputError

NOUNS = {
    "expression": "independent or Markov model",
    "hidden": "model with a hidden state",
    "chain": "Markov chain or event system",
    "credit": "credit portfolio",
}


@dataclass(frozen=True)
class Form:
    settings: type[Any]
    estimators: Mapping[str, type[EstimatorSettings]] = field(default_factory=dict)
    searches: Mapping[str, type[fit.Search]] = field(default_factory=dict)


FORMS = {
    ("fit", "expression"): Form(fit.FitSettings, fit.ESTIMATORS, fit.SEARCHES),
    ("fit", "hidden"): Form(fit.FitSettings, hidden.ESTIMATORS, hidden.SEARCHES),
    ("fit", "chain"): Form(
        chain_tasks.ChainFitSettings, chain_tasks.FIT_ESTIMATORS, {"auto": fit.AutoSearch}
    ),
    ("sensitivity", "expression"): Form(sensitivity.SensitivitySettings, sensitivity.ESTIMATORS),
    ("sensitivity", "credit"): Form(credit.CreditSettings, credit.ESTIMATORS),
    ("sensitivity", "chain"): Form(chain_tasks.ChainSensitivitySettings, chain_tasks.SENSITIVITY_ESTIMATORS),
    ("distribution", "expression"): Form(distribution.DistributionSettings, distribution.ESTIMATORS),
    ("optimize", "expression"): Form(
        optimize.PathOptimizeSettings, sensitivity.ESTIMATORS, optimize.SEARCHES
    ),
    ("optimize", "credit"): Form(optimize.CreditOptimizeSettings, credit.ESTIMATORS, optimize.SEARCHES),
    ("optimize", "chain"): Form(
        optimize.ChainOptimizeSettings, chain_tasks.SENSITIVITY_ESTIMATORS, optimize.SEARCHES
    ),
    ("simulate", "expression"): Form(simulate.SimulateSettings),
    ("simulate", "chain"): Form(chain_tasks.ChainSimulateSettings),
    ("simulate", "credit"): Form(credit.CreditSimulateSettings),
    ("distribution", "chain"): Form(
        chain_tasks.ChainDistributionSettings, chain_tasks.DISTRIBUTION_ESTIMATORS
    ),
    ("distribution", "credit"): Form(credit.CreditDistributionSettings, credit.DISTRIBUTION_ESTIMATORS),
}
TASKS = tuple(dict.fromkeys(task for task, _ in FORMS))
_CAUSES = {
    ("fit", "credit"): ", whose defaults all share one frailty, of which one history shows a single draw"
}


def written_as(model: Mapping[str, Any]) -> str:
    """Which keys the model has. How it is then treated follows from its structure, once it is built."""
    return "chain" if "kind" in model else "credit" if "copula" in model else "expression"


def form_of(task: str, model: Mapping[str, Any]) -> Form:
    """Raises InputError if the task has no meaning for a model of this form."""
    if (task, kind := written_as(model)) not in FORMS:
        others = " or ".join(other for other in TASKS if (other, kind) in FORMS)
        cause = _CAUSES.get((task, kind), "")
        raise InputError(f"'{task}' does not apply to a {NOUNS[kind]}{cause}. Use {others}.", ("task",))
    return FORMS[task, kind]
