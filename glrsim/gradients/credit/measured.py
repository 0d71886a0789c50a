"""What a credit contract pays, as the measure of a model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError
from glrsim.gradients.credit import means as integrands
from glrsim.gradients.credit import recursion
from glrsim.gradients.credit.means import CreditMeans
from glrsim.gradients.credit.movers import Movers
from glrsim.gradients.credit.scores import lr_scores, require_fixed_support
from glrsim.gradients.estimator import Estimator, MeasureName, NotExactError
from glrsim.gradients.laws.law import TalliedLaw
from glrsim.gradients.laws.tally import Outcomes
from glrsim.gradients.means import estimator_of_means
from glrsim.gradients.measurable import Measurable, OutcomeSource
from glrsim.models.credit.build import CreditModel, credit_models
from glrsim.models.credit.contracts import Contract, Tranche
from glrsim.models.credit.printing import describe_credit
from glrsim.models.credit.scenarios import Portfolio
from glrsim.numerics.averaging import Chunk, Integrand
from glrsim.streams import Stream

_DEFAULT_DRAWS = 1 << 27  # names × samples
_MOVING_ENDS = (
    "The tranche's ends are shares of the total loss, so they move with each loss. Where the portfolio's "
    "loss can equal an end, the value has a kink, and its two slopes are averaged."
)
_SHARED_SUMS = (
    "Different sets of defaults give the same loss, so a quantile or a shortfall may have a kink in one "
    "name's loss. The derivative is then averaged over those sets, as in Euler allocation."
)


def measured_contracts(
    settings: Any, folder: Path, for_law: bool = False
) -> dict[MeasureName, "MeasuredContract"]:
    """The first has the notes on the derivatives that the settings ask for."""
    subjects = {name: MeasuredContract(each) for name, each in credit_models(settings, folder).items()}
    first = next(iter(subjects.values()))
    if not Movers.of(first.model, settings.wrt).has_losses:
        return subjects
    if not for_law and settings.order == 2:
        raise InputError(
            "the value is linear in the losses between its kinks, so a second derivative in them says "
            "nothing. Leave them out of 'wrt', or remove this.",
            ("order",),
        )
    if isinstance(first.model.contract, Tranche) and (
        not for_law or recursion.has_equal_sums(first.model.losses)
    ):
        first.notes = [*first.notes, _SHARED_SUMS if for_law else _MOVING_ENDS]
    return subjects


def credit_estimator(
    settings: Any, subjects: Mapping[MeasureName, "MeasuredContract"], asked: Sequence[str], order: int
) -> Estimator:
    wrt = Movers.of(next(iter(subjects.values())).model, asked).names
    return estimator_of_means(settings, subjects, wrt, order, partial(CreditMeans, settings, order=order))


class MeasuredContract(Measurable):
    exact_method = "a recursion over the names, and quadrature over the frailty"

    def __init__(self, model: CreditModel) -> None:
        self.model, self.parameters = model, model.parameters
        self.notes, self.checksums = model.notes, model.checksums

    def sampled_mean(self, settings: Any, wrt: Sequence[str]) -> Callable[[Floats], Integrand]:
        estimator = CreditMeans(settings, self, wrt, 1)
        return partial(estimator.at, baseline=estimator.baseline(Stream(0, ("pilot",))))

    def steps_per_path(self) -> float:
        return len(self.model.portfolio.rates)

    def source(self, values: Floats, wrt: Sequence[str], settings: Any) -> OutcomeSource:
        return _CreditSource(*self.model.at(values), Movers.of(self.model, wrt))

    def exact(self, values: Floats, wrt: Sequence[str], is_optional: bool) -> TalliedLaw:
        portfolio, contract = self.model.at(values)
        if not isinstance(contract, Tranche):
            raise NotExactError("the payment rests on the times of the defaults, and not on the loss alone")
        most = recursion.QUICK_WORK if is_optional else recursion.MOST_WORK
        return TalliedLaw([recursion.tranche_outcomes(portfolio, contract, Movers.of(self.model, wrt), most)])

    def describe(self, latex: bool) -> Iterator[str]:
        return describe_credit(self.model, latex)


class _CreditSource(OutcomeSource):
    def __init__(self, portfolio: Portfolio, contract: Contract, movers: Movers) -> None:
        self.portfolio, self.contract, self.movers, self.wrt = portfolio, contract, movers, movers.names
        self.dimensions, self.chunk = 1 + movers.count, integrands.chunk_size(portfolio)
        self.default_samples = min(self.default_samples, _DEFAULT_DRAWS // movers.count)
        weighs = ", and weighs them by their scores" * (movers.has_theta or movers.has_rates)
        self.notes = [f"simulates the defaults{weighs}."]
        if movers.has_theta:
            require_fixed_support("lr", portfolio, "Use exact, or fd with 'scheme: forward'.")

    def draw(self, chunk: Chunk) -> Outcomes:
        scenarios = self.portfolio.scenarios(chunk.uniforms[0], chunk.uniforms[1:])
        return Outcomes.of_paths(
            np.asarray(self.contract.value(scenarios)),
            lr_scores(self.contract, scenarios, self.movers),
            integrands.loss_slopes(self.contract, scenarios, self.movers),
        )
