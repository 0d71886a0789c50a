"""Fits of rows that share parameters with `each`, where the levels are too many to spell out."""

from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.data.dataset import Dataset
from glrsim.errors import Refusal
from glrsim.inference.maximum_likelihood import fit_auto
from glrsim.inference.options import AutoSearch, Search
from glrsim.inference.pilot import Pilot
from glrsim.inference.result import Fit
from glrsim.likelihood.levels.likelihood import LevelLikelihood
from glrsim.likelihood.method import Diagnosis, Method
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.checks import check_rows
from glrsim.likelihood.rows.copies import explained_rows, given_hidden, why_not_recalled
from glrsim.likelihood.rows.diagnosis import diagnose_rows
from glrsim.likelihood.rows.model import RowModel
from glrsim.numerics.box import Box
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream


class ManyLevels(Method):
    name = "the compact form of 'each'"
    request: ProcessRequest

    @classmethod
    def match(cls, request: ProcessRequest, settings: Any, search: Search) -> Method | Refusal:
        model = request.model
        if (
            settings.name not in ("auto", "exact")
            or not isinstance(search, AutoSearch)
            or request.box.thresholds
        ):
            return Refusal("it takes no other estimator or search")
        if any(each.symbol not in model.recalled for each in model.lags):
            return Refusal("an input is lagged")
        method = cls(request, settings, search)
        if any(of in method.own for of, _ in model.recalled.values()):
            return Refusal("such a parameter is lagged")
        return why_not_recalled(request) or method._check() or method

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, search: Search) -> None:
        super().__init__(request, settings, search)
        model = request.model
        self.groups = [each for each in model.groups if each.covariates[0] in model.covariates]
        self.own = [each.covariates[0] for each in self.groups]
        self.rows = given_hidden(model, model.outputs, model.inputs, ())

    def _check(self) -> Refusal | None:
        request, data = self.request, self.request.typical
        rows = explained_rows(
            request.model, request.model.with_values(request.start).with_groups(data), request.start
        )
        check_rows(request.of_rows(self.rows, rows))
        return self.likelihoods(data)[0].copies.refusal("the levels")

    def likelihoods(self, data: Dataset) -> list[LevelLikelihood]:
        request, model, places = self.request, self.request.model, self.request.explained(data)
        rows = explained_rows(model, model.with_values(request.start).with_groups(data), request.start)
        elements = [each.places(model.parameters)[data.levels[each.column][places]] for each in self.groups]
        weights = None if data.weights is None else data.weights[places]
        parameters = replace(request.parameters, values=request.start)
        return [LevelLikelihood(self.rows, rows, parameters, self.own, np.array(elements), weights)]

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        """The hills are explored with each group's levels as one, and only the best is climbed with all."""
        problem, box = self.problem(data), self.request.box
        stems = {x: each.name for each in self.groups for x in each.elements}
        names, firsts, places = np.unique([stems.get(x, x) for x in box.names], True, True)
        low, high = (
            np.array([pick(end[places == k]) for k in range(len(names))])
            for pick, end in ((max, box.low), (min, box.high))
        )
        near = box.start
        if (low < high).all():
            tied = Box(tuple(names), np.clip(box.start[firsts], low, high), low, high, *box.limits[:, firsts])
            (likelihood,) = problem.candidates
            assert isinstance(likelihood, LevelLikelihood)
            with np.errstate(all="ignore"):
                near = (
                    Pilot([likelihood.tied(places)], tied, stream.child("pooled"))
                    .search(None)[1]
                    .theta[places]
                )
        return fit_auto(problem, self.effort, stream, near)

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        values = self.request.parameters.at(fit.estimate)
        model = self.request.model.with_values(values)
        rows, places = explained_rows(model, model.with_groups(data), values), self.request.explained(data)
        rows = replace(rows, weights=None if data.weights is None else data.weights[places])
        found = diagnose_rows(RowModel(self.rows, ()), values, rows, stream, model.is_recursive)
        return found.renumbered(places)

    def summary(self) -> str:
        return "each row's density is one formula for all the levels, so the likelihood is exact."
