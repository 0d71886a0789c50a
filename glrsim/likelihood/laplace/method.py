"""Fits of a model with effects under `per`."""

from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.arrays import Floats, distinct
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import Input, user_name
from glrsim.errors import InputError, listing
from glrsim.inference.options import AutoSearch, Search
from glrsim.inference.result import Fit
from glrsim.likelihood.laplace.approximation import CrossedRows
from glrsim.likelihood.laplace.likelihood import LaplaceLikelihood, log_weights
from glrsim.likelihood.laplace.precision import Design
from glrsim.likelihood.method import Diagnosis, Method, bad_start, wants_exact
from glrsim.likelihood.random_effects.effects import required_of
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.checks import check_rows
from glrsim.likelihood.rows.copies import TRIAL_VALUE, explained_rows, given_hidden, why_not_recalled
from glrsim.likelihood.rows.diagnosis import diagnose_rows
from glrsim.likelihood.rows.model import RowModel
from glrsim.limits import require_memory
from glrsim.streams import Stream

_MOST_DENSE = 6_000  # effects beside the largest factor's: time grows with their cube
_MOST_SPREAD = 2.0  # of the log weights, beyond which their mean is too skewed for a standard error
_TRIAL_PAIRS = 16
_SCOUTS = 4  # draws of the effects, from which a second mode is looked for
_APART = 1e-3  # two modes, in standard deviations


class SparseLaplace(Method):
    request: ProcessRequest

    def __init__(self, request: ProcessRequest, settings: Any, search: Search) -> None:
        super().__init__(request, settings, AutoSearch())
        model, given, data = request.model, request.model.given_effects, request.typical
        if not wants_exact(settings, search):
            raise InputError("'per' takes the estimators auto and exact, and no option of a particle filter.")
        if given.states or any(each.symbol not in given.recalled for each in given.lags):
            raise _refused("they cannot go with a state or a lagged input. For one column, use 'per_subject'")
        for each in model.per_subject:
            if each.law.standard is not FAMILIES["normal"].standard:
                raise _refused(
                    f"'{user_name(each)}' is not normal or lognormal. For one column, use 'per_subject'"
                )
        if refusal := why_not_recalled(request):
            raise _refused(f"{refusal.cause}. Fill it in, or leave the lag out")
        if self.errors == "sandwich":
            raise InputError(
                "a sandwich needs independent rows or subjects, and 'per' ties them. Remove it.", ("errors",)
            )
        factors: dict[str | None, list[Input]] = {}
        for each in model.per_subject:
            factors.setdefault(dict(model.factors).get(each.name), []).append(each)
        self.factors = sorted(
            factors.values(), key=lambda own: -len(own) * (model.levels(own[0], data).max() + 1)
        )
        self.hidden = [each.standard for own in self.factors for each in own]
        self.rows = given_hidden(model, given.outputs, given.inputs, self.hidden)

        check_rows(request.of_rows(self.rows, self._explained(data)))
        (likelihood,) = self.likelihoods(data)
        if refusal := likelihood.rows.copies.refusal("the effects"):
            raise _refused(f"{refusal.cause}. Give the output one noise, whose range the effects do not move")
        if not likelihood.is_defined(request.box.start):
            raise bad_start("the law of an effect has an invalid argument, such as an sd that is not above 0")
        design, self.is_gaussian = likelihood.rows.design, likelihood.is_gaussian
        if (dense := design.size - design.cut) > _MOST_DENSE:
            raise _refused(
                f"all but the largest column have {dense:,}, and the limit is {_MOST_DENSE:,}. Merge levels"
            )
        require_memory(
            24 * dense * design.size, "the effects' covariances", "Merge some levels.", ("model", "per")
        )

    def _explained(self, data: Dataset) -> Dataset:
        own = explained_rows(self.request.model, data, self.request.start)
        return own.with_covariates(dict.fromkeys(map(str, self.hidden), np.full(len(own), TRIAL_VALUE)))

    def likelihoods(self, data: Dataset) -> list[LaplaceLikelihood]:
        request, own, places = self.request, self._explained(data), self.request.explained(data)
        model, parameters = request.model, replace(request.parameters, values=request.start)
        design = Design.of(
            [(distinct([model.levels(each[0], data)[places]])[1], len(each)) for each in self.factors]
        )
        rows = CrossedRows(self.rows, own, parameters, self.hidden, design)
        required = vectorised(required_of(model.per_subject), parameters.symbols, model.covariates)

        def is_defined(theta: Floats) -> bool:
            return all(
                np.all(x >= 0) for x in required(parameters.at(theta), own.covariate_table(model.covariates))
            )

        with np.errstate(all="ignore"):
            return [
                LaplaceLikelihood(
                    rows,
                    rows.copies.rough[: len(parameters.free)],
                    is_defined,
                    rows.is_gaussian(request.box.start),
                )
            ]

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        """Effects that are drawn from their law given all the rows keep the transforms uniform."""
        (likelihood,), own = self.likelihoods(data), self._explained(data)
        if not (mode := likelihood.mode(fit.estimate)):
            return Diagnosis({})
        design, precision, generator = (
            likelihood.rows.design,
            mode.precision,
            stream.child("effects").generator(),
        )
        drawn = mode.effects + precision.shifts(generator.normal(size=(design.size - design.cut, 1)))[:, 0]
        drawn[: design.cut] += (
            precision.spreads @ generator.normal(size=(design.levels, design.width, 1))
        ).ravel()
        own = own.with_covariates(dict(zip(map(str, self.hidden), drawn[design.places], strict=True)))
        found = diagnose_rows(RowModel(self.rows, ()), self.request.parameters.at(fit.estimate), own, stream)
        if table := found.tables.get("diagnostics"):
            table["row"] = self.request.explained(data)[table["row"] - 1] + 1
        return found

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        if not (fit := super().fit(data, stream)).samples:
            return fit
        (likelihood,) = self.likelihoods(data)
        if not (mode := likelihood.mode(fit.estimate)):
            return fit
        normals, order = (
            likelihood.normals(_TRIAL_PAIRS, stream.child("spread")),
            5 if len(self.factors[0]) < 4 else 2,
        )
        if log_weights(likelihood.rows, fit.estimate, mode, normals, order).std() < _MOST_SPREAD:
            return fit
        warning = (
            "the effects are too many and too far from normal for importance sampling, so the estimate "
            "is partly Laplace's, and its simulation error is unreliable. Merge levels that have few rows."
        )
        return replace(fit, converged=False, warnings=[*fit.warnings, warning])

    @np.errstate(all="ignore")
    def why_invalid(self, data: Dataset, values: Floats) -> str | None:
        (likelihood,), theta = self.likelihoods(data), values[self.request.parameters.free]
        if likelihood.rows.is_gaussian(theta) or not (mode := likelihood.mode(theta)):
            return None
        for start in Stream(0).generator().normal(size=(_SCOUTS, len(mode.effects))):
            other = likelihood.mode(theta, replace(mode, effects=start))
            if other and np.abs(other.effects - mode.effects).max() > _APART:
                return (
                    "the rows fit several values of an effect, and Laplace's approximation sees one. Let "
                    "the output only rise or fall with each effect, and use a noise without heavy tails. "
                    "For one column, use 'per_subject'"
                )
        return None

    def summary(self) -> str:
        effects = listing(dict.fromkeys(map(user_name, self.request.model.per_subject)))
        way = "is exact here" if self.is_gaussian else "quadrature and importance sampling correct"
        return f"{effects} are integrated out by Laplace's approximation, which {way}."


def _refused(cause: str) -> InputError:
    return InputError(f"these effects cannot be fitted, as {cause}.", ("model", "per"))
