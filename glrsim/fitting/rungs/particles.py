"""Fits of any model with hidden values, by a particle filter."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import sympy as sp

from glrsim.config import hidden as schema
from glrsim.config.fit import AutoSearch, Search
from glrsim.data.dataset import Dataset
from glrsim.derive.particles.explaining import explain_guided
from glrsim.derive.particles.guided import Guided
from glrsim.derive.regularity import refuse_without_smooth_likelihood
from glrsim.derive.schemes import require_known_pivot
from glrsim.errors import InputError, NotApplicableError, at_key, listing
from glrsim.fitting.driver import ImpossibleDataError
from glrsim.fitting.plan import FitPlan, FitRequest, SeriesRung, require_whole_subjects
from glrsim.fitting.rungs.particle_bootstrap import BootstrapPlan, PlainModel
from glrsim.fitting.rungs.particle_guides import Guides
from glrsim.fitting.rungs.particle_plan import ParticlePlan
from glrsim.model.nodes import nodes_of
from glrsim.model.process import Observation, Process, symbols_in
from glrsim.model.switches import Floor, Switch
from glrsim.streams import Stream


class ParticleRung(SeriesRung):
    form = "hidden"

    def __init__(self, model: Process, request: FitRequest) -> None:
        super().__init__(model, request)
        self.guides = Guides(model, request.parameters.wrt)
        require_whole_subjects(self.typical, model.given_rows)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "typical"}

    @cached_property
    def typical(self) -> Dataset:
        source = self.request.source
        with at_key("data"):
            return source.sample(Stream(0)) if source.draw else source.layout

    def prepare(self, settings: schema.ParticleAuto, search: Search) -> FitPlan:
        """The papers' methods need the bootstrap filter. Others take it where its scores are as good."""
        is_the_papers = isinstance(settings, schema.ParticleGlr) or not isinstance(search, AutoSearch)
        pivot = getattr(settings, "pivot", None)
        if is_the_papers:
            return self._checked(self._bootstrap(settings, search))
        plain = None
        if pivot not in [each.name for each in self.model.move_inputs]:
            with suppress(NotApplicableError):
                plain = self._bootstrap(settings, search)
        if plain and not plain.rough:
            return self._checked(plain)
        try:
            guided = GuidedPlan(self, settings, search)
        except NotApplicableError:
            if not plain:
                raise
            return self._checked(plain)
        is_smoother = not plain or guided.options[0].rough.sum() < plain.options[0].rough.sum()
        return self._checked(guided if is_smoother or not plain else plain)

    def _bootstrap(self, settings: schema.ParticleAuto, search: Search) -> BootstrapPlan:
        plain = PlainModel(self.model, self.request, self.typical)
        return BootstrapPlan(self, settings, search, self.guides, plain)

    def _checked(self, plan: ParticlePlan) -> ParticlePlan:
        if not plan.options[0].space.is_defined(self.request.start):
            raise InputError(
                "at the start, a distribution has an invalid argument, such as an sd that is not above 0. "
                "Change the start.",
                ("fit",),
            )
        return plan

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        point = listing(
            f"{name} = {x:g}" for name, x in zip(self.request.box.names, error.theta, strict=True)
        )
        if not len(first := error.estimates.bad_rows[:1]):
            return (
                f"the score is not finite with {point}, as when the state explodes or a root's argument is "
                "0. Change the start, or narrow the bounds."
            )
        row = self.name_rows(data, first)
        if np.isnan(error.estimates.log_density[first[0]]):
            return (
                f"the model is undefined for some particles at {row} with {point}. Look for a log or root "
                "of a negative number, an sd or rate that is not above 0, or a state that explodes, and "
                "narrow the bounds."
            )
        return (
            f"all particle weights vanished at {row} with {point}: no particle could have produced that "
            "value. Check it, and empty its cell if it is a mistake. Otherwise raise the estimator's "
            "particles, change the start, or give the output a noise with wider support."
        )


class GuidedPlan(ParticlePlan):
    """For any model: each row is solved for the inputs that it shares with the state."""

    def __init__(self, rung: ParticleRung, settings: schema.ParticleAuto, search: Search) -> None:
        super().__init__(rung, settings, search, rung.guides)
        model, pivot = rung.model, getattr(settings, "pivot", None)
        require_known_pivot(Observation(model.output, model.inputs, ()), pivot)
        self.pivots = (pivot,) * len(model.outputs) if pivot else None
        self.guided = rung.guides.derived(rung.typical, self.pivots)
        self.options = [self.guided]
        _refuse_known_jumps(self.guided)

    def options_for(self, data: Dataset) -> list[Guided]:
        """Another data set may have other kinds of rows."""
        return [self.guides.derived(data, self.pivots)]

    def method(self) -> str:
        if solved := self.guided.solved:
            return (
                f"solves each row for {listing(solved)}, and weights particles by the density of that value"
            )
        return "weights particles by the density or probability of each output"

    def derivation(self, latex: bool) -> Iterator[str]:
        return explain_guided(self.guided, latex)


def _refuse_known_jumps(guided: Guided) -> None:
    """Those that nothing random smooths, and the whole numbers of a law."""
    space = guided.space
    whole = sp.Tuple(
        *guided.step.values, *space.starts, *(x for each in space.inputs for x in each.law.arguments)
    )
    known = [
        x for x in nodes_of(whole, Switch | Floor) if x.jumps and not symbols_in(x.surface) & space.hidden
    ]
    jumps = sp.Add(*known)
    counts = tuple(each for each in space.inputs if each.law.family.whole)
    refuse_without_smooth_likelihood(Observation(jumps, counts, space.parameters), guided.wrt, None, False)
