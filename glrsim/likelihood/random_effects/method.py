"""Fits of random effects: all that is hidden is drawn once for each subject."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Ints
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.mixtures import output_law
from glrsim.conditioning.pieces import Scheme
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import user_name
from glrsim.errors import InputError, Refusal, listing
from glrsim.inference.options import AutoSearch, Search
from glrsim.inference.policy import Effort
from glrsim.inference.result import Fit
from glrsim.inference.smooth import SmoothSteps
from glrsim.likelihood.method import Diagnosis, Method, bad_start, require_whole_subjects, wants_exact
from glrsim.likelihood.particle.weights import jumping_symbols
from glrsim.likelihood.random_effects.effects import RandomEffects, random_effects
from glrsim.likelihood.random_effects.likelihood import SubjectLikelihood, has_few_subjects
from glrsim.likelihood.random_effects.rows import SubjectRows
from glrsim.likelihood.random_effects.tables import effect_tables
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.checks import check_rows
from glrsim.likelihood.rows.terms import Way
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

_MOST_EXACT = 2  # effects for which quadrature is promised; it is tried for a few more
_CENTRING = 0.05  # standard deviations, for the tables


class SubjectQuadrature(Method):
    name = "quadrature for each subject"

    @classmethod
    def match(cls, request: ProcessRequest, settings: Any, search: Search) -> Method | Refusal:
        model = request.model
        if not wants_exact(settings, search):
            return Refusal()
        if isinstance(effects := random_effects(model, request.parameters.wrt), Refusal):
            return effects
        method = cls(request, settings, effects)
        rows = method.rows_of(request.typical)
        if model.is_markov and request.may_censor:
            return Refusal("an earlier output that the model uses may be censored")
        if np.isnan(rows.data.covariate_table(list(effects.recalled))).any():
            return Refusal("an earlier output that the model uses is empty or inexact")
        for way in (term.ways[0] for term in rows.ways().terms):
            if way.sampled:
                return Refusal("given the effects, a row has further inputs to average over")
            if _jumps(way, effects.standards):
                return Refusal("a row's likelihood jumps as an effect changes")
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
        check_rows(request.of_rows(effects.rows, rows.data))
        return method

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, effects: RandomEffects) -> None:
        super().__init__(request, settings, AutoSearch())
        self.effects = effects

    def rows_of(self, data: Dataset) -> SubjectRows:
        return SubjectRows(self.effects, data, replace(self.request.parameters, values=self.request.start))

    def name_rows(self, data: Dataset, terms: Ints) -> str:
        rows = self.rows_of(data)
        subjects = np.unique(rows.owners[terms]) if has_few_subjects(rows) else terms
        return f"the subject{'s' * (len(subjects) > 1)} of {data.name_rows(rows.rows[rows.firsts[subjects]])}"

    def likelihoods(self, data: Dataset) -> list[SubjectLikelihood]:
        rows = self.rows_of(data)
        return [SubjectLikelihood.pilot(rows, rows.ways().likelihoods()[0].rough)]

    @property
    def effort(self) -> Effort:
        return replace(super().effort, is_open=self.settings.name == "auto")

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        (likelihood,) = self.likelihoods(data)
        with np.errstate(all="ignore"):
            centres = likelihood.centres(fit.estimate, None, _CENTRING)
        level = self.request.settings.level
        return Diagnosis(effect_tables(likelihood.rows, centres, fit.estimate, data, level, stream))

    def summary(self) -> str:
        inputs = self.effects.inputs
        way = "adaptive quadrature" + " or Sobol points" * (len(inputs) > _MOST_EXACT)
        return (
            f"a subject's rows are independent given {listing(map(user_name, inputs))}, which {way} "
            "integrates out."
        )

    def explain(self, latex: bool) -> Iterator[str]:
        yield "  The nodes are centred on each subject's most likely effects, at every parameter value."
        yield "  Their number grows until the next rule confirms the log-likelihood and the estimate."
        yield (
            "  If no rule does, Sobol points take over, and grow until the simulation error is under "
            f"{SmoothSteps.precision:.0%} of the statistical error."
        )


def _jumps(way: Way, effects: Sequence[sp.Symbol]) -> bool:
    if not isinstance(way, Scheme):
        return any(map(way.is_rough_in, effects))
    atoms = output_law(way.observation).atoms
    return bool(jumping_symbols(way) & set(effects)) or any(moves_with(x, y) for x in atoms for y in effects)
