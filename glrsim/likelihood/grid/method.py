"""Fits of a model with one continuous hidden state, by a filter on a grid."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glrsim.data.dataset import Dataset
from glrsim.errors import Refusal, RunError
from glrsim.inference.options import AutoSearch, Search
from glrsim.inference.result import Fit
from glrsim.likelihood.grid.likelihood import AGREEMENT, Densities, GridLikelihood
from glrsim.likelihood.grid.system import OneState, one_state
from glrsim.likelihood.method import Diagnosis, Method, require_whole_subjects, wants_exact
from glrsim.likelihood.particle.filtered import simulated_ranks, state_tables
from glrsim.likelihood.particle.method import particle_filter
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.copies import why_not_recalled
from glrsim.likelihood.series.parts import part_of
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

_MOST_WORK, _COPIES = 2**20, (32, 2048)  # rows times the simulated copies of each, for the tables
_UNRESOLVED = "no grid resolves the hidden state near the estimate"


class GridFilter(Method):
    name = "a grid filter"
    request: ProcessRequest

    @classmethod
    def match(cls, request: ProcessRequest, settings: Any, search: Search) -> Method | Refusal:
        if not wants_exact(settings, search) or getattr(settings, "samples", None):
            return Refusal()
        if isinstance(system := one_state(request.model, request.box), Refusal):
            return system
        if refusal := why_not_recalled(request):
            return refusal
        method = cls(request, settings, system)
        own = method.densities(request.typical)
        for part in (own.rows, own.move, own.first):
            if refusal := part.refusal("the state"):
                return refusal
            part.ways.require_smooth()
        likelihood = GridLikelihood(own, request.box)
        if likelihood.rough.any() or not likelihood.objective(1, Stream(0))(request.box.start).usable:
            return Refusal("no grid resolves the hidden state at the start")
        require_whole_subjects(request.typical, request.model.given_rows)
        return method

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, system: OneState) -> None:
        super().__init__(request, settings, AutoSearch())
        self.system = system

    def densities(self, data: Dataset) -> Densities:
        return Densities(self.system, data, replace(self.request.parameters, values=self.request.start))

    def likelihoods(self, data: Dataset) -> list[GridLikelihood]:
        likelihood = GridLikelihood(self.densities(data), self.request.box)
        likelihood.on_part = partial(self._on_part, data)
        return [likelihood]

    def _on_part(self, data: Dataset, rows: int) -> GridLikelihood | None:
        part = part_of(data, rows, 1, self.request.model.given_rows)
        return GridLikelihood(self.densities(part), self.request.box) if part else None

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        """A search that ends where the grids give out is left to the particle filter."""
        fit = super().fit(data, stream)
        is_resolved = fit.loglik_error < 10 * AGREEMENT and not (
            fit.maximum and fit.maximum.curvature.fault == "cliff"
        )
        if is_resolved:
            return fit
        if self.settings.name == "exact":
            raise RunError(f"{_UNRESOLVED}. Use auto.")
        fit = particle_filter(self.request, data).fit(data, stream)
        return replace(fit, warnings=[f"{_UNRESOLVED}, so a particle filter was used.", *fit.warnings])

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        own, values = self.densities(data), self.request.parameters.at(fit.estimate)
        if fit.samples or not (
            resolved := GridLikelihood(own, self.request.box).resolve(fit.estimate, None, False)
        ):
            return particle_filter(self.request, data).diagnose(data, fit, stream)
        grid, (_, ahead, filtered) = resolved
        nodes, rows, state = own.values(grid), self.system.rows, self.system.state
        copies, generator = (
            int(np.clip(_MOST_WORK / len(own.places), *_COPIES)),
            stream.child("states").generator(),
        )
        counts = generator.multinomial(copies, (ahead / ahead.sum(0)).T)
        columns = {
            **own.data.covariates,
            state.name: np.tile(nodes, len(counts)).repeat(counts.ravel()).reshape(-1, copies).T,
        }
        known, ones = [columns[each.name] for each in rows.covariates], np.ones((copies, len(counts)))
        pit, bands = simulated_ranks(rows, values, known, own.data, ones, stream.child("draws"))
        tail, shares = (1 - self.request.settings.level) / 2, filtered.cumsum(0) - filtered / 2
        ends = np.transpose([np.interp([tail, 1 - tail], each, nodes) for each in shares.T])
        states = np.array([nodes @ filtered, *ends, np.full(len(counts), np.nan)])
        return Diagnosis(state_tables(data, own.places, [state.name], states[:, None], np.nan, pit, bands))

    def summary(self) -> str:
        return (
            f"all that is hidden is the state {self.system.state.name}, which a grid filter integrates out."
        )

    def explain(self, latex: bool) -> Iterator[str]:
        scale = "its logarithm" if self.system.is_positive else "the state"
        yield f"  The grid is even in {scale}. It is refined until half of its nodes confirm every row."
        yield "  Newton's method from several starts. If no grid serves, a particle filter takes over."
