"""Fits of a model with effects under `per`."""

from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import user_name
from glrsim.errors import InputError, RunError
from glrsim.inference.options import Search
from glrsim.inference.result import Fit
from glrsim.likelihood.laplace.base import LaplaceMethod
from glrsim.likelihood.method import Diagnosis, wants_exact
from glrsim.likelihood.random_effects.effects import required_of
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.checks import check_rows
from glrsim.likelihood.rows.copies import (
    TRIAL_VALUE,
    Copies,
    RowCopies,
    explained_rows,
    given_hidden,
    why_not_recalled,
)
from glrsim.likelihood.rows.diagnosis import diagnose_rows
from glrsim.likelihood.rows.model import RowModel
from glrsim.streams import Stream


class SparseLaplace(LaplaceMethod):
    request: ProcessRequest

    def __init__(self, request: ProcessRequest, settings: Any, search: Search) -> None:
        super().__init__(request, settings)
        model, given, data = request.model, request.model.given_effects, request.typical
        if not wants_exact(settings, search):
            raise InputError("'per' takes the estimators auto and exact, and no option of a particle filter.")
        if given.states or any(each.symbol not in given.recalled for each in given.lags):
            raise self.refused(
                "they cannot go with a state or a lagged input. For one column, use 'per_subject'"
            )
        for each in model.per_subject:
            if each.law.standard is not FAMILIES["normal"].standard:
                raise self.refused(
                    f"'{user_name(each)}' is not normal or lognormal. For one column, use 'per_subject'"
                )
        if refusal := why_not_recalled(request):
            raise self.refused(f"{refusal.cause}. Fill it in, or leave the lag out")
        self._set_factors({x.standard: dict(model.factors).get(x.name) for x in model.per_subject}, data)
        self.rows = given_hidden(model, given.outputs, given.inputs, self.hidden)
        check_rows(request.of_rows(self.rows, self._explained(data)))
        copies = self.likelihoods(data)[0].rows.copies
        assert isinstance(copies, RowCopies)
        if refusal := copies.refusal("the effects"):
            raise self.refused(
                f"{refusal.cause}. Give the output one noise, whose range the effects do not move"
            )
        self._check(data)

    def _explained(self, data: Dataset) -> Dataset:
        own = explained_rows(self.request.model, data, self.request.start)
        return own.with_covariates(dict.fromkeys(map(str, self.hidden), np.full(len(own), TRIAL_VALUE)))

    def _copies(self, data: Dataset) -> Copies:
        parameters = replace(self.request.parameters, values=self.request.start)
        return RowCopies.with_slopes(self.rows, self._explained(data), parameters, self.hidden)

    def _is_defined(self, data: Dataset, theta: Floats) -> bool:
        model, parameters = self.request.model, self.request.parameters
        required = vectorised(required_of(model.per_subject), parameters.symbols, model.covariates)
        columns = [data.covariates[each.name] for each in model.covariates]
        return all(np.all(x >= 0) for x in required(parameters.at(theta), columns))

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        try:
            drawn = self._with_drawn_effects(data, fit.estimate, stream)
        except RunError:
            return Diagnosis({})
        own = explained_rows(self.request.model, drawn, self.request.start)
        found = diagnose_rows(RowModel(self.rows, ()), self.request.parameters.at(fit.estimate), own, stream)
        return found.renumbered(self.request.explained(data))

    def summary(self) -> str:
        return self._summary(map(user_name, self.request.model.per_subject))
