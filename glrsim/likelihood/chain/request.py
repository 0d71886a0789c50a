"""Fits of a Markov chain whose states are recorded."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.data.files.tables import checksum
from glrsim.data.source import DataSource
from glrsim.errors import InputError, NotApplicableError
from glrsim.likelihood.chain.likelihood import forward_for
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.chain.starts import with_natural_bounds
from glrsim.likelihood.chain.transitions import numbered, usable_rows
from glrsim.likelihood.hints.bounds import implied_box
from glrsim.likelihood.options import ChainFitSettings
from glrsim.likelihood.request import FitRequest
from glrsim.models.chain.definition import Chain
from glrsim.models.chain.printing import chain_notes, describe_chain
from glrsim.models.chain.regularity import refuse_jumps
from glrsim.models.process.definition import Process
from glrsim.streams import Stream


class ChainRequest(FitRequest):
    form, noun, skips_first = "chain", "pairs of successive observations", True

    def __init__(self, chain: Chain, source: DataSource, settings: ChainFitSettings) -> None:
        if chain.clocks or chain.is_timed:
            raise NotApplicableError(
                "only a ctmc or dtmc that does not depend on 'time' can be fitted. For rates that change "
                "from visit to visit, use a covariate: 'data: {covariates: {t: time}}'.",
                ("model",),
            )
        super().__init__(chain, source, settings)
        refuse_jumps(chain, None, self.parameters.wrt, "Hold it fixed, and compare its values with 'sweep'.")
        formulas = [*(move.weight for move in chain.moves), *(each.probability for each in chain.recorded)]
        for parameter in () if settings.has_prior else self.parameters.wrt:
            in_law = chain.recorded and chain.initial is not None and chain.initial.diff(parameter) != 0
            if not (in_law or any(formula.has(parameter) for formula in formulas)):
                message = f"no transition depends on {parameter}, and the fit takes first states as given."
                raise InputError(f"{message} Remove it.", ("fit", str(parameter)))
        self.chain, continuous, data = chain, settings.data.continuous, source.layout
        self.typical = typical = ObservedChain(chain, self.parameters, self.box.start, data, continuous)
        if not typical.is_plain and (typical.space.is_finite or typical.continuous):
            forward_for(typical).refuse_forbidden()
        self.box = with_natural_bounds(self.box, typical.is_valid)
        if drawn := tuple(each.drawn for each in chain.effects):
            laws = Process(chain.name, chain.parameters, drawn, sp.Tuple(*(each.symbol for each in drawn)))
            self.box, self.has_factors = implied_box(laws, self.box), True
        self.notes = chain_notes(typical.space)
        if typical.misreads_first:
            self.notes.append(
                "Each subject's first state has the law under 'initial', and may be misrecorded."
            )
        elif early := len(data) - len(usable_rows(data)):
            self.notes.append(
                f"Rows before a subject's first whole state, which is given, are left out: {early:,}."
            )
        if chain.entered_exactly and not (typical.moves.is_entry.any() or source.draw):
            self.notes.append("No subject enters a state under 'entered_exactly'.")

    def explained(self, data: Dataset) -> Ints:
        rows = usable_rows(data)
        rows = rows[np.diff(data.levels_of(None)[rows], prepend=-1) == 0]
        return rows[~np.isnan(data.values[:, rows]).all(0)]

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
