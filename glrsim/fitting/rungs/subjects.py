"""Fits of random effects: all that is hidden is drawn once for each subject."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from glrsim.arrays import Ints
from glrsim.data.dataset import Dataset
from glrsim.data.source import DataSource
from glrsim.derive.crossings import moves_with
from glrsim.derive.mixtures import output_law
from glrsim.derive.pieces import Scheme
from glrsim.derive.recursion import StructureError
from glrsim.errors import InputError, at_key, listing
from glrsim.fitting.driver import ImpossibleDataError, fit_auto
from glrsim.fitting.options import Search
from glrsim.fitting.plan import Diagnosis, FitPlan, FitRequest, SeriesRung, require_whole_subjects
from glrsim.fitting.policy import Effort
from glrsim.fitting.result import Fit
from glrsim.fitting.rungs.rows import RowRung
from glrsim.fitting.smooth import SmoothSteps
from glrsim.likelihood.options import FitSettings
from glrsim.likelihood.particle.weights import jumping_symbols
from glrsim.likelihood.rows.terms import Way
from glrsim.likelihood.subjects.effects import random_effects
from glrsim.likelihood.subjects.likelihood import SubjectLikelihood, has_few_subjects
from glrsim.likelihood.subjects.rows import SubjectRows
from glrsim.likelihood.subjects.tables import effect_tables
from glrsim.model.process import Process, user_name
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

_MOST_EXACT = 2  # effects for which quadrature is promised; it is tried for a few more
_CENTRING = 0.05  # standard deviations, for the tables


class SubjectRung(SeriesRung):
    """Raises StructureError unless the hidden values are continuous and never move."""

    form = "hidden"

    def __init__(self, model: Process, request: FitRequest) -> None:
        self.effects = random_effects(model, request.parameters.wrt)
        super().__init__(model, request)
        source = request.source
        with at_key("data"):
            data = source.sample(Stream(0)) if source.draw else source.layout
        assert isinstance(request.settings, FitSettings)
        if model.is_markov and source.draw and request.settings.data.censored:
            raise StructureError("an earlier output that the model uses may be censored")
        rows = self.rows_of(data)
        for term in rows.ways().terms:
            self._require_smooth(term.ways[0])
        require_whole_subjects(data, model.given_rows)
        if not rows.is_defined(self.request.box.start):
            raise InputError(
                "at the start, the law of a subject's effect has an invalid argument, such as an sd that is "
                "not above 0. Change the start.",
                ("fit",),
            )
        if request.settings.errors == "sandwich" and has_few_subjects(rows):
            raise InputError(
                f"{len(rows)} subjects are too few for a sandwich, which rests on their spread. Remove it.",
                ("errors",),
            )
        RowRung(self.effects.rows, replace(request, source=DataSource(rows.data, None)))  # for its checks

    def _require_smooth(self, way: Way) -> None:
        effects = self.effects.standards
        if way.sampled:
            raise StructureError("given the effects, a row has further inputs to average over")
        if isinstance(way, Scheme):
            atoms = output_law(way.observation).atoms
            jumps = jumping_symbols(way) & set(effects) or any(
                moves_with(x, y) for x in atoms for y in effects
            )
        else:
            jumps = any(map(way.is_rough_in, effects))
        if jumps:
            raise StructureError("a row's likelihood jumps as an effect changes")

    def rows_of(self, data: Dataset) -> SubjectRows:
        return SubjectRows(self.effects, data, replace(self.request.parameters, values=self.request.start))

    def name_rows(self, data: Dataset, explained: Ints) -> str:
        rows = self.rows_of(data)
        subjects = np.unique(rows.owners[explained]) if has_few_subjects(rows) else explained
        return f"the subject{'s' * (len(subjects) > 1)} of {data.name_rows(rows.rows[rows.firsts[subjects]])}"

    def prepare(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        if settings.name == "exact" and len(self.effects.inputs) > _MOST_EXACT:
            raise StructureError(f"each subject has more than {_MOST_EXACT} effects")
        return SubjectPlan(self, settings, search)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        return (
            f"the likelihood is zero or undefined for {self.name_rows(data, error.estimates.bad_rows)} at "
            "every parameter value tried. Check those rows against what the model can produce. Otherwise "
            "see that no value of an effect gives an sd or a rate below 0 or a chance above 1, or change "
            "the start."
        )


class SubjectPlan(FitPlan):
    rung: SubjectRung

    def likelihoods(self, data: Dataset) -> list[SubjectLikelihood]:
        rows = self.rung.rows_of(data)
        return [SubjectLikelihood.pilot(rows, rows.ways().likelihoods()[0].rough)]

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        samples, most = (getattr(self.settings, key, None) for key in ("samples", "max_samples"))
        return fit_auto(
            self.problem(data), Effort(samples, most, is_open=self.settings.name == "auto"), stream
        )

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        (likelihood,) = self.likelihoods(data)
        with np.errstate(all="ignore"):
            centres = likelihood.centres(fit.estimate, None, _CENTRING)
        level = self.request.settings.level
        return Diagnosis(effect_tables(likelihood.rows, centres, fit.estimate, data, level, stream))

    def summary(self) -> str:
        inputs = self.rung.effects.inputs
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
