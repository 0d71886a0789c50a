"""The law of what a credit contract pays."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.credit import CreditDistributionSettings
from glrsim.estimator.credit import integrands, recursion
from glrsim.estimator.credit.movers import Movers
from glrsim.estimator.credit.scores import lr_scores, require_fixed_support
from glrsim.estimator.curves.law import TalliedLaw
from glrsim.estimator.curves.plans import LawQuestion
from glrsim.estimator.curves.source import Measurable, NoExactLawError, OutcomeSource
from glrsim.estimator.curves.tally import Outcomes
from glrsim.model.credit.build import CreditModel, credit_models
from glrsim.model.credit.contracts import Contract, Tranche
from glrsim.model.credit.printing import describe_credit
from glrsim.model.credit.scenarios import Portfolio
from glrsim.sampling.averaging import Chunk

_DEFAULT_DRAWS = 1 << 27  # names × samples


class CreditLawQuestion(LawQuestion):
    form = "credit"

    def __init__(self, settings: CreditDistributionSettings, folder: Path) -> None:
        models = credit_models(settings, folder)
        model = next(iter(models.values()))
        movers = Movers.of(model, settings.wrt)
        super().__init__(settings, {name: CreditMeasurable(each) for name, each in models.items()})
        self.checksums, self.notes = model.checksums, list(model.notes)
        if (
            movers.has_losses
            and isinstance(model.contract, Tranche)
            and recursion.has_equal_sums(model.losses)
        ):
            self.notes.append(
                "Different sets of defaults give the same loss, so a quantile or a shortfall may have a kink "
                "in one name's loss. The derivative is then averaged over those sets, as in Euler allocation."
            )


class CreditMeasurable(Measurable):
    exact_method = "a recursion over the names, and quadrature over the frailty"

    def __init__(self, model: CreditModel) -> None:
        self.model, self.parameters = model, model.parameters

    def source(self, values: Floats, wrt: Sequence[str], settings: Any) -> OutcomeSource:
        return _CreditSource(*self.model.at(values), Movers.of(self.model, wrt))

    def exact(self, values: Floats, wrt: Sequence[str], is_optional: bool) -> TalliedLaw:
        portfolio, contract = self.model.at(values)
        if not isinstance(contract, Tranche):
            raise NoExactLawError("the payment rests on the times of the defaults, and not on the loss alone")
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
