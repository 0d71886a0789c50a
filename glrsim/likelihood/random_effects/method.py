"""Fits of random effects: given what is drawn once for each subject, the likelihood is exact."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import user_name
from glrsim.errors import InputError, Refusal, listing
from glrsim.inference.options import AutoSearch, Search
from glrsim.inference.policy import Effort
from glrsim.inference.result import Fit
from glrsim.inference.smooth import SmoothSteps
from glrsim.likelihood.method import (
    Diagnosis,
    Filtered,
    Method,
    bad_start,
    require_whole_subjects,
    wants_exact,
)
from glrsim.likelihood.particle.method import particle_filter
from glrsim.likelihood.random_effects.effects import RandomEffects, random_effects
from glrsim.likelihood.random_effects.likelihood import SubjectLikelihood, has_few_subjects
from glrsim.likelihood.random_effects.rows import SubjectRows, standards_at, with_trial_effects
from glrsim.likelihood.random_effects.rules import Centres, DefensivePoints
from glrsim.likelihood.random_effects.series import series_method
from glrsim.likelihood.random_effects.tables import effect_tables
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.checks import check_rows
from glrsim.likelihood.rows.copies import RowCopies, why_not_recalled
from glrsim.likelihood.series.method import SeriesMethod
from glrsim.likelihood.series.parts import repeated
from glrsim.numerics.points import systematic
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.switches import switches

_MOST_EXACT = 2  # effects for which quadrature is promised; it is tried for a few more
_POINTS = (128, 32)  # around a subject's centre and over all values, from which its effects are drawn
_CENTRING = 0.05  # standard deviations, for the tables


class SubjectQuadrature(Method):
    name = "quadrature for each subject"
    request: ProcessRequest

    @classmethod
    def match(cls, request: ProcessRequest, settings: Any, search: Search) -> Method | Refusal:
        model = request.model
        if not wants_exact(settings, search):
            return Refusal()
        if isinstance(effects := random_effects(model), Refusal):
            return effects
        method = cls(request, settings, effects)
        if refusal := method._find_series() if effects.rows.is_recursive else why_not_recalled(request):
            return refusal
        rows = method.rows_of(request.typical)
        if isinstance(rows.copies, RowCopies) and (refusal := rows.copies.refusal("the effects")):
            return refusal
        if settings.name == "exact" and len(effects.inputs) > _MOST_EXACT:
            return Refusal(f"each subject has more than {_MOST_EXACT} effects")
        require_whole_subjects(request.typical, model.given_rows)
        if not rows.is_defined(request.box.start):
            raise bad_start(
                "the law of a subject's effect has an invalid argument, such as an sd that is not above 0"
            )
        if request.settings.errors == "sandwich" and has_few_subjects(rows):
            raise InputError(
                f"{len(rows)} subjects are too few for a sandwich, which rests on their spread. Remove it.",
                ("errors",),
            )
        if not method.series:
            check_rows(request.of_rows(effects.rows, rows.data))
        return method

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, effects: RandomEffects) -> None:
        super().__init__(request, settings, AutoSearch())
        self.effects = effects
        self.series: SeriesMethod | None = None

    def _find_series(self) -> Refusal | None:
        request, effects = self.request, self.effects
        rows = effects.rows
        laws = (x for each in (*rows.inputs, *rows.start_inputs) for x in each.law.arguments)
        whole = sp.Tuple(*rows.outputs, *(each.next for each in rows.states), *laws)
        if any(each.jumps for each in switches(whole, effects.standards)):
            return Refusal("a row's likelihood jumps with the effects")
        inner = request.of_rows(
            rows, with_trial_effects(request.typical, effects, request.start), effects.standards
        )
        inner.box = request.box
        if isinstance(found := series_method(inner, self.settings), Refusal):
            return found
        self.series, self.request = found, copy(request)
        self.request.box = found.request.box
        return None

    def rows_of(self, data: Dataset) -> SubjectRows:
        return SubjectRows(
            self.effects, data, replace(self.request.parameters, values=self.request.start), self.series
        )

    def name_rows(self, data: Dataset, terms: Ints) -> str:
        rows = self.rows_of(data)
        subjects = np.unique(rows.owners[terms]) if has_few_subjects(rows) else terms
        return f"the subject{'s' * (len(subjects) > 1)} of {data.name_rows(rows.rows[rows.firsts[subjects]])}"

    def likelihoods(self, data: Dataset) -> list[SubjectLikelihood]:
        rows = self.rows_of(data)
        return [SubjectLikelihood.pilot(rows, rows.copies.rough)]

    @property
    def effort(self) -> Effort:
        return replace(super().effort, is_open=self.settings.name == "auto")

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        if self.series:
            return particle_filter(self.request, data).diagnose(data, fit, stream)
        (likelihood,) = self.likelihoods(data)
        with np.errstate(all="ignore"):
            centres = likelihood.centres(fit.estimate, None, _CENTRING)
        level = self.request.settings.level
        return Diagnosis(effect_tables(likelihood.rows, centres, fit.estimate, data, level, stream))

    @np.errstate(all="ignore")
    def filtered(self, data: Dataset) -> Filtered | None:
        (likelihood,), effects = self.likelihoods(data), self.effects
        rows, model, centres = likelihood.rows, effects.rows, list[Centres]()
        if self.series and not self.series.filtered(with_trial_effects(data, effects, self.request.start)):
            return None
        by_name = vectorised(effects.values.values(), model.parameter_symbols, model.covariates)

        def draws(theta: Floats, count: int, stream: Stream) -> dict[sp.Symbol, Floats]:
            values, generator = rows.parameters.at(theta), stream.child("picks").generator()
            centres[:] = [likelihood.centres(theta, next(iter(centres), None), _CENTRING)]
            nodes = DefensivePoints(len(effects.inputs), len(rows), *_POINTS, stream)(centres[0])
            logs = rows.heights(theta, nodes.scores) + np.square(nodes.scores).sum(0) / 2 + nodes.log_weight
            distinct = math.gcd(count, _POINTS[1]) if self.series else count
            picks = [
                generator.permutation(systematic(x, distinct, generator.random()))
                for x in special.softmax(logs, 0).T
            ]
            standards = standards_at(
                effects, values, np.take_along_axis(nodes.scores, np.transpose(picks)[None], 1)
            )
            known = {name: x[rows.firsts] for name, x in rows.data.covariates.items()}
            known |= dict(zip(map(str, effects.standards), standards, strict=True))
            drawn = by_name(values, [known[each.name] for each in model.covariates])
            found = {
                symbol(name): np.broadcast_to(x, standards.shape[1:]).T.repeat(count // distinct, 1)
                for name, x in zip(effects.values, drawn, strict=True)
            }
            if self.series:  # each draw of the effects has a copy of the data, with states of its own
                whole = data.excerpt(np.concatenate([x for x in data.runs if len(x) > model.given_rows]))
                copies = repeated(whole, distinct)
                columns = standards.reshape(len(standards), -1)[:, copies.levels_of(None)]
                given = self.series.filtered(
                    copies.with_covariates(dict(zip(map(str, effects.standards), columns, strict=True)))
                )
                assert given
                for each, x in given.draws(theta, count // distinct, stream.child("states")).items():
                    x = np.broadcast_to(x, (len(x), count // distinct)).reshape(distinct, len(rows), -1)
                    found[each] = x.swapaxes(0, 1).reshape(len(rows), count)
            return found

        return Filtered(draws, _POINTS[0] / 4)

    def summary(self) -> str:
        inputs = self.effects.inputs
        way = "adaptive quadrature" + " or Sobol points" * (len(inputs) > _MOST_EXACT)
        rows = (
            f"{self.series.name} gives a subject's likelihood"
            if self.series
            else "a subject's rows are independent"
        )
        return f"{rows} given {listing(map(user_name, inputs))}, which {way} integrates out."

    def explain(self, latex: bool) -> Iterator[str]:
        yield "  The nodes are centred on each subject's most likely effects, at every parameter value."
        yield "  Their number grows until the next rule confirms the log-likelihood and the estimate."
        yield (
            "  If no rule does, Sobol points take over, and grow until the simulation error is under "
            f"{SmoothSteps.precision:.0%} of the statistical error."
        )
