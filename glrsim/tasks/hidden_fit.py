"""`task: fit` for a model with a hidden state."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.config import hidden as schema
from glrsim.config.limits import require_memory
from glrsim.derive.schemes import candidate_schemes
from glrsim.errors import InputError, NotApplicableError, RunError, at_key, listing
from glrsim.fitting.auto import REFIT_PRECISION
from glrsim.fitting.hidden.search import PILOT, Effort, LostError, maximise
from glrsim.fitting.result import Fit
from glrsim.likelihood.particle.filtered import filter_states
from glrsim.likelihood.particle.tuning import quietest
from glrsim.likelihood.rows.model import refuse_bare_jumps
from glrsim.model.printing import show
from glrsim.model.simulation import Series
from glrsim.model.state_space import StateSpace
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, as_lists
from glrsim.tasks.hidden_explanation import explain_method, why
from glrsim.tasks.hidden_methods import HiddenMethod, Target
from glrsim.tasks.series_fit import SeriesFit

_SHOWN_PARTICLES = (1_000, 10_000)  # in the pass that gives the filtered state
_SHOWN_WORK = 2e7


class HiddenFitTask(SeriesFit):
    estimators = schema.ESTIMATORS
    searches = schema.SEARCHES
    allows_missing = True

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        super().__init__(config, folder)
        self.space = StateSpace(self.model)
        self.target = Target(self.space, self.parameters, self.box, self.config.errors)
        self.missing = np.flatnonzero(np.isnan(self.data.given.output))
        if self.model.is_markov and len(self.missing):
            raise InputError(
                "the model uses 'previous', which is unknown after the empty "
                f"{self.data.name_rows(self.missing)}. Fill those in, or carry the value as a state instead.",
                ("data",),
            )
        self.require_enough_rows()
        _refuse_without_smooth_likelihood(self.space, self.target.wrt)
        start = self.parameters.at(self.box.start)
        if not self.space.is_defined(start):
            raise InputError(
                "at the start, a distribution has an invalid argument, such as an sd that is not above 0. "
                "Change the start.",
                ("fit",),
            )
        context = self.space.typical_context(start, self.space.covariates(self.data.given), Stream(0))
        self.methods = {}
        for label, entry in self.entries.items():
            assert isinstance(entry, schema.ParticleAuto)
            with at_key(*self.keys[label]):
                self.methods[label] = HiddenMethod(entry, self.search_of[label], self.target, context)
                self._require_room(entry)

    def _require_room(self, entry: schema.ParticleAuto) -> None:
        """Two generations of particles carry each state and score; a batch holds each input."""
        carried = 2 + len(self.model.states) + len(self.box.names)
        for key, width in (("particles", 2 * carried), ("samples", 2 * len(self.model.inputs))):
            count = getattr(entry, key) or 0
            require_memory(8 * count * width, f"{count:,} {key}", f"Lower '{key}'.", (key,))

    @property
    def notes(self) -> list[str]:
        notes = super().notes
        if count := len(self.missing):
            rows = self.data.name_rows(self.missing)
            notes.append(f"The filter steps over {count:,} missing observation{'s' * (count > 1)}: {rows}.")
        return notes

    def why(self, label: str) -> str:
        return why(self.methods[label])

    def explain_estimator(self, label: str, latex: bool) -> Iterator[str]:
        return explain_method(label, self.methods[label], latex)

    def fit(self, label: str, series: Series, stream: Stream) -> Fit:
        try:
            return self.methods[label].fit(series, self.name_rows, stream)
        except LostError as error:
            raise RunError(self._why_lost(error)) from None

    def refit(self, label: str, series: Series, near: Floats, stream: Stream) -> Floats:
        effort = Effort(precision=REFIT_PRECISION)
        return maximise(self.methods[label].likelihoods(series), self.box, effort, stream, near).root.theta

    def _why_lost(self, error: LostError) -> str:
        point = listing(
            f"{name} = {value:g}" for name, value in zip(self.target.box.names, error.theta, strict=True)
        )
        if error.row is None:
            return (
                f"the score is not finite with {point}, as when the state explodes or a root's argument is "
                "0. Change the start, or narrow the bounds."
            )
        row = self.name_rows(np.array([error.row]))
        if error.is_undefined:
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

    def diagnose(self, label: str, series: Series, theta: Floats, stream: Stream) -> Outcome:
        space, values = self.space, self.parameters.at(theta)
        scheme = quietest(
            self.methods[label].likelihoods(series), theta, PILOT, stream
        ).filter.derivatives.scheme
        particles = int(np.clip(_SHOWN_WORK / len(series.output), *_SHOWN_PARTICLES))
        parts = [
            filter_states(
                space,
                scheme,
                values,
                space.steps(series.output[rows], values, space.covariates(series)[:, rows]),
                particles,
                self.config.level,
                stream.child(k),
            )
            for k, rows in enumerate(series.runs)
        ]

        def joined(name: str) -> Floats:
            return np.concatenate([getattr(part, name) for part in parts])

        names, observed = [state.name for state in self.model.states], series.output[self.stepped]
        rows, seen, size = self.stepped + 1, ~np.isnan(observed), joined("effective_size")
        filtered = {
            "row": np.tile(rows, len(names)),
            "state": np.repeat(names, len(rows)),
            **{name: joined(name).T.ravel() for name in ("mean", "low", "high")},
            "ess": np.tile(size, len(names)),
            "particles": np.full(len(rows) * len(names), particles),
        }
        diagnostics = {"row": rows[seen], "observed": observed[seen], "pit": joined("pit")[seen]}
        lost = np.flatnonzero(np.isnan(size))[:1]
        warnings = [
            f"the filtered state is empty from {self.name_rows(lost)} on, where all of {particles:,} "
            "weights vanished. Check that value."
            for _ in lost
        ]
        return Outcome({"filtered": as_lists(filtered), "diagnostics": as_lists(diagnostics)}, warnings)


def _refuse_without_smooth_likelihood(space: StateSpace, wrt: tuple[sp.Symbol, ...]) -> None:
    observation, key = space.observation, ("model", "output")
    if not observation.inputs:
        raise NotApplicableError(
            "the output has no input that the state's move does not also use, so given the state it has no "
            "density. Add a noise term, or write the model with 'previous' instead of 'state'.",
            key,
        )
    with at_key(*key):
        pieces = candidate_schemes(observation)[0].pieces
    for atom in (piece.output for piece in pieces if piece.pivot is None):
        if atom.has(*wrt, *set(observation.context) - set(space.given)):
            raise NotApplicableError(
                f"the output equals {show(atom)} with positive probability, a value that no particle can be "
                "expected to hit. Add a noise term.",
                key,
            )
    whole = sp.Tuple(observation.standard_output, *space.move.values, *space.start.values)
    refuse_bare_jumps(whole, wrt, whole.free_symbols - {*space.parameters, *space.given, *space.not_random})
