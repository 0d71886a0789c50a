"""Fits of a model that carries states, lags or a subject's own draws from row to row."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from glrsim.config import hidden as schema
from glrsim.config.fit import AutoSearch, FitSettings, Search
from glrsim.config.settings import EstimatorSettings
from glrsim.data.dataset import Dataset
from glrsim.derive.recursion import Dynamics, StructureError, split_dynamics
from glrsim.errors import NotApplicableError, at_key, listing
from glrsim.fitting.driver import ImpossibleDataError
from glrsim.fitting.plan import FitPlan, FitRequest, SeriesRung
from glrsim.model.process import Process
from glrsim.streams import Stream

_DEFAULTS = schema.ParticleAuto(name="auto")
_PARTICLE_OPTIONS = set(schema.ParticleAuto.model_fields) - {*EstimatorSettings.model_fields, "sa"}


class StateRung(SeriesRung):
    """Tries the exact likelihoods in turn, and then those that simulate the hidden values."""

    form = "hidden"

    def __init__(self, model: Process, request: FitRequest) -> None:
        super().__init__(model, request)
        source, settings = request.source, request.settings
        assert isinstance(settings, FitSettings)
        with at_key("data"):
            self.typical = data = source.sample(Stream(0)) if source.draw else source.layout
        # One simulated data set may happen to have no censored row.
        self.may_censor = bool(source.draw and settings.data.censored)
        earlier = data.pairs[0]
        self.gaps = [earlier[np.isnan(own[earlier])] for own in data.values]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "typical": None}  # only building needs it

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.split()

    def split(self, conditions_on_start: bool = False) -> Dynamics:
        """Raises NotApplicableError."""
        complete = [k for k, gaps in enumerate(self.gaps) if not (len(gaps) or self.may_censor)]
        return split_dynamics(self.model, self.request.parameters.wrt, complete, conditions_on_start)

    @property
    def recalls_only(self) -> bool:
        """Whether all that is carried stands in earlier rows."""
        if self.model.states or self.model.per_subject:
            return False
        dynamics = self.dynamics
        return not (dynamics.hidden or dynamics.moving or dynamics.parts or dynamics.is_solved)

    def prepare(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        if isinstance(settings, schema.HiddenExact):
            return self._exact(settings, AutoSearch())
        options = {key for key in _PARTICLE_OPTIONS if getattr(settings, key) != getattr(_DEFAULTS, key)}
        if settings.name != "auto" or options - {"samples"} or not isinstance(search, AutoSearch):
            return self._particles(settings, search)
        try:
            return self._exact(settings, search)
        except NotApplicableError as error:
            refusal = error
        try:
            return self._particles(settings, search)
        except NotApplicableError:
            if isinstance(refusal, StructureError):
                raise
            raise refusal from None

    def _exact(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        """Raises StructureError if the model has none of the structures, and else why its own fails."""
        from glrsim.fitting.rungs.forward import ForwardPlan
        from glrsim.fitting.rungs.kalman import KalmanPlan
        from glrsim.fitting.rungs.presample import PresamplePlan
        from glrsim.fitting.rungs.recursive import RecursivePlan

        ladder = {x.method: partial(x, self) for x in (RecursivePlan, ForwardPlan, KalmanPlan, PresamplePlan)}
        causes = []
        for method, prepare in (ladder | {"quadrature for each subject": self._subjects}).items():
            try:
                return prepare(settings, search)
            except StructureError as error:
                causes.append(f"{method}, as {error.message}")
        raise StructureError(f"exact cannot use {'; nor '.join(causes)}. Use auto.")

    def _subjects(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        from glrsim.fitting.rungs.subjects import SubjectRung

        return SubjectRung(self.model, self.request).prepare(settings, search)

    def _particles(self, settings: Any, search: Search) -> FitPlan:
        from glrsim.fitting.rungs.particles import ParticleRung

        return ParticleRung(self.model, self.request).prepare(settings, search)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        point = listing(
            f"{name} = {x:g}" for name, x in zip(self.request.box.names, error.theta, strict=True)
        )
        row = self.name_rows(data, error.estimates.bad_rows[:1])
        return (
            f"the likelihood is zero or undefined at {row} with {point}, and no other value tried did "
            "better. Check that row against what the model can produce. Otherwise look for an sd that is not "
            "above 0, a chance outside 0 to 1 or a state that explodes, and change the start or the bounds."
        )
