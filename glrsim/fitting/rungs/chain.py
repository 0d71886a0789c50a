"""Fits of a Markov chain whose states are recorded."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.data.files.tables import checksum
from glrsim.errors import InputError, NotApplicableError
from glrsim.fitting.driver import ImpossibleDataError
from glrsim.fitting.options import Search
from glrsim.fitting.plan import FitPlan, FitRequest, Rung
from glrsim.fitting.rungs.chain_plan import ChainPlan
from glrsim.fitting.rungs.chain_starts import with_natural_bounds
from glrsim.likelihood.chain.likelihood import forward_for
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.chain.transitions import numbered, subjects_of, usable_rows
from glrsim.likelihood.options import ChainFitSettings, Cls, ClsGrid
from glrsim.model.chain.definition import Chain
from glrsim.model.chain.printing import chain_notes, describe_chain
from glrsim.model.chain.regularity import refuse_jumps
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream


class ChainRung(Rung):
    form, noun, skips_first = "chain", "pairs of successive observations", True

    def __init__(self, chain: Chain, request: FitRequest) -> None:
        if chain.clocks or chain.is_timed:
            raise NotApplicableError(
                "only a ctmc or dtmc that does not depend on 'time' can be fitted. For rates that change "
                "from visit to visit, use a covariate: 'data: {covariates: {t: time}}'.",
                ("model",),
            )
        refuse_jumps(
            chain, None, request.parameters.wrt, "Hold it fixed, and compare its values with 'sweep'."
        )
        formulas = [*(move.weight for move in chain.moves), *(each.probability for each in chain.recorded)]
        for parameter in request.parameters.wrt:
            in_law = chain.recorded and chain.initial is not None and chain.initial.diff(parameter) != 0
            if not (in_law or any(formula.has(parameter) for formula in formulas)):
                message = f"no transition depends on {parameter}, and the fit takes first states as given."
                raise InputError(f"{message} Remove it.", ("fit", str(parameter)))
        super().__init__(request)
        assert isinstance(request.settings, ChainFitSettings)
        self.chain, continuous, data = chain, request.settings.data.continuous, request.source.layout
        self.typical = typical = ObservedChain(chain, request.parameters, request.box.start, data, continuous)
        if not typical.is_plain and (typical.space.is_finite or typical.continuous):
            forward_for(typical).refuse_forbidden()
        self.request = replace(request, box=with_natural_bounds(request.box, typical.is_valid))
        self.notes = chain_notes(typical.space)
        if typical.misreads_first:
            self.notes.append(
                "Each subject's first state has the law under 'initial', and may be misrecorded."
            )
        elif early := len(data) - len(usable_rows(data)):
            self.notes.append(
                f"Rows before a subject's first whole state, which is given, are left out: {early:,}."
            )
        if chain.entered_exactly and not (typical.moves.is_entry.any() or request.source.draw):
            self.notes.append("No subject enters a state under 'entered_exactly'.")

    def count(self, data: Dataset) -> int:
        rows = usable_rows(data)
        rows = rows[np.diff(subjects_of(data)[rows], prepend=-1) == 0]
        rows = rows[~np.isnan(data.values[:, rows]).all(0)]
        return len(rows) if data.weights is None else round(data.weights[rows].sum())

    def name_rows(self, data: Dataset, explained: Ints) -> str:
        seen = self.typical.like(data)
        return data.name_rows(seen.later[np.isin(seen.which, explained)])

    def prepare(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        typical = self.typical
        kind: type[ChainPlan] = ChainPlan
        if not (typical.space.is_finite or typical.continuous or isinstance(settings, ClsGrid)):
            other = ", or use cls_grid" * typical.is_plain
            raise NotApplicableError(f"this needs finitely many states. Give the range an end{other}.")
        if isinstance(settings, Cls):
            from glrsim.fitting.least_squares.plans import (
                GridPlan,
                SquaresPlan,
            )  # imports Numba, which is slow

            kind = GridPlan if isinstance(settings, ClsGrid) else SquaresPlan
        plan = kind(self, typical, settings, search)
        plan.require_feasible()
        if self.request.settings.intervals == "bootstrap":
            from glrsim.likelihood.chain.panels import require_whole_weights

            require_whole_weights(typical)
        return plan

    def describe(self, latex: bool) -> list[str]:
        return describe_chain(self.typical.space, latex)

    def checksum(self, data: Dataset) -> str:
        # Of the moves as the user wrote them, whatever numbers the model gives its states.
        firsts, which = numbered(data.observed.low, len(data))
        states = np.array([self.chain.show(point) for point in data.values[:, firsts].T])[which]
        parts: list[Any] = [states.tolist(), data.gaps, [float(self.typical.continuous)]]
        if self.chain.entered_exactly and not self.typical.continuous:  # an entry has a density
            seen = self.typical.like(data)
            if (entries := seen.later[seen.moves.is_entry]).size:
                parts += [["entries"], np.isin(data.pairs[1], entries)]
        if self.typical.misreads_first:
            parts.append(["first records"])
        if data.weights is not None and (data.weights[data.pairs[1]] != 1).any():
            parts += [["weights"], data.weights[data.pairs[1]]]
        return checksum(*parts)

    def replicas(self, data: Dataset, values: Floats) -> Callable[[Stream], Dataset]:
        from glrsim.likelihood.chain.panels import panel_like  # imports Numba, which is slow

        return partial(panel_like, self.typical.like(data), values)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        seen, pair = self.typical.like(data), error.estimates.bad_rows[0]
        return (
            f"{seen.name_move(pair)} ({seen.place(pair)}) has probability 0 at every parameter value tried. "
            "Check it against the model's moves, or change the start."
        )
