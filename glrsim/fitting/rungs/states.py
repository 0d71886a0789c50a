"""Fits of a model that carries states, lags or a subject's own draws from row to row."""

from functools import partial
from typing import Any

from glrsim.derive.recursion import StructureError
from glrsim.errors import NotApplicableError
from glrsim.fitting.options import AutoSearch, Search
from glrsim.fitting.plan import FitPlan
from glrsim.fitting.rungs.split import SplitRung
from glrsim.likelihood.options import HiddenExact, ParticleAuto
from glrsim.settings import EstimatorSettings

_DEFAULTS = ParticleAuto(name="auto")
_PARTICLE_OPTIONS = set(ParticleAuto.model_fields) - {*EstimatorSettings.model_fields, "sa"}


class StateRung(SplitRung):
    """Tries the exact likelihoods in turn, and then those that simulate the hidden values."""

    def prepare(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        if isinstance(settings, HiddenExact):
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
        from glrsim.likelihood.particle.method import ParticlePlan

        return ParticlePlan(self, settings, search)
