"""`task: fit` for a model with a hidden state."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.config import fit as fit_schema
from glrsim.config import hidden as schema
from glrsim.config.parameters import make_box
from glrsim.config.settings import estimator_entries, validate, validate_choice, validate_estimators
from glrsim.errors import InputError, Key, NotApplicableError, RunError, at_key, listing
from glrsim.estimator.hidden.filtered import filter_states
from glrsim.estimator.hidden.space import StateSpace
from glrsim.estimator.likelihood import Parameters
from glrsim.estimator.pieces import candidate_schemes
from glrsim.fitting.hidden.search import PILOT, LostError
from glrsim.fitting.hidden.tuning import quietest
from glrsim.model.build import build_model
from glrsim.model.definition import PREVIOUS
from glrsim.model.printing import describe_model, show
from glrsim.model.switches import switches
from glrsim.streams import Stream
from glrsim.tasks.base import Columns, Outcome, Summary, Tables, Unit, UnitStreams, replicated
from glrsim.tasks.data import DataSource
from glrsim.tasks.fit_tables import fit_outcome, summarise_fits
from glrsim.tasks.hidden_explanation import explain_method, why
from glrsim.tasks.hidden_methods import HiddenMethod, Target
from glrsim.tasks.searches import make_schedule, make_starts

_SHOWN_PARTICLES = (1_000, 10_000)  # in the pass that gives the filtered state
_SHOWN_WORK = 2e7


class HiddenFitTask:
    settings = fit_schema.FitSettings
    estimators = schema.ESTIMATORS

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(fit_schema.FitSettings, config)
        with at_key("model"):
            self.model = model = build_model(settings.model)
        box = make_box(settings.fit, model.parameters)
        free = np.array([list(model.parameters).index(name) for name in box.names])
        self.space = StateSpace(model)
        self.target = Target(self.space, Parameters(model.values, free), box, settings.errors)
        entries = validate_estimators(schema.ESTIMATORS, settings.estimator)
        keys = dict(zip(entries, (key for key, _ in estimator_entries(settings.estimator)), strict=True))
        searches = {label: self._search(entry, keys[label]) for label, entry in entries.items()}
        self.data = DataSource(settings.data, model, folder, allow_missing=True)
        self.missing = self._missing_rows()
        if self.row_count <= len(box.names):
            raise InputError(
                f"{self.row_count} usable observations cannot fit {len(box.names)} parameters. Give more.",
                ("data",),
            )
        _refuse_without_smooth_likelihood(self.space, self.target.wrt)
        start = self.target.parameters.at(box.start)
        if not self.space.is_defined(start):
            raise InputError(
                "at the start, a distribution has an invalid argument, such as an sd that is not above 0. "
                "Change the start.",
                ("fit",),
            )
        context = self.space.typical_context(start, Stream(0))
        self.methods = {}
        for label, entry in entries.items():
            with at_key(*keys[label]):
                self.methods[label] = HiddenMethod(entry, searches[label], self.target, context)

    def _search(self, entry: schema.Auto, key: Key) -> fit_schema.AutoSearch | fit_schema.RobbinsMonro:
        with at_key(*(key if entry.sa else ()), "sa"):
            search = validate_choice(
                fit_schema.SEARCHES, entry.sa or self.config.sa or "auto", "method", "method"
            )
            if isinstance(search, fit_schema.RobbinsMonro):
                make_schedule(search, self.target.box)
                make_starts(search.starts, self.target.box, Stream(0))
        return search

    def _missing_rows(self) -> Ints:
        if self.config.data.simulate is not None:
            return np.zeros(0, dtype=np.int64)
        missing = np.flatnonzero(np.isnan(self.data.sample(Stream(0)).output))
        if self.model.is_markov and len(missing):
            raise InputError(
                "the model uses 'previous', which is unknown after the empty "
                f"{self.data.name_rows(missing)}. Fill those in, or carry the value as a state instead.",
                ("data",),
            )
        return missing

    @property
    def row_count(self) -> int:
        return len(self.data) - self.space.skipped - len(self.missing)

    @property
    def checksums(self) -> dict[str, str]:
        return self.data.checksums

    @property
    def notes(self) -> list[str]:
        notes = list(self.data.notes)
        if count := len(self.missing):
            rows = self.data.name_rows(self.missing)
            notes.append(f"The filter steps over {count:,} missing observation{'s' * (count > 1)}: {rows}.")
        if self.space.skipped:
            notes.append("The model fixes no 'initial', so the first row serves only as 'previous'.")
        chosen = (label for label, method in self.methods.items() if method.settings.name == "auto")
        return notes + [f"{label}: {why(self.methods[label])}" for label in chosen]

    def units(self) -> list[Unit]:
        return replicated(self.methods, self.config.replications)

    def _name_steps(self, steps: Ints) -> str:
        return self.data.name_rows(steps + self.space.skipped)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        series, method = self.data.sample(streams.data).output, self.methods[unit.estimator]
        began = time.perf_counter()
        try:
            fit = method.fit(series, self._name_steps, streams.own)
        except LostError as error:
            raise RunError(self._why_lost(error)) from None
        outcome = fit_outcome(
            fit,
            self.target.box.names,
            observations=self.row_count,
            seconds=time.perf_counter() - began,
            level=self.config.level,
            truth=self.data.truth,
        )
        if unit.replication > 1:
            return outcome
        tables, warnings = self._filtered(method, series, fit.estimate, streams.own.child("filtered"))
        return Outcome({**outcome.tables, **tables}, outcome.warnings + warnings)

    def _why_lost(self, error: LostError) -> str:
        point = listing(
            f"{name} = {value:g}" for name, value in zip(self.target.box.names, error.theta, strict=True)
        )
        if error.row is None:
            return (
                f"the score is not finite with {point}, as when the state explodes or a root's argument is "
                "0. Change the start, or narrow the bounds."
            )
        row = self._name_steps(np.array([error.row]))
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

    def _filtered(
        self, method: HiddenMethod, series: Floats, theta: Floats, stream: Stream
    ) -> tuple[dict[str, Columns], list[str]]:
        space, values = self.space, self.target.parameters.at(theta)
        scheme = quietest(method.likelihoods(series), theta, PILOT, stream).filter.derivatives.scheme
        steps, particles = (
            space.steps(series, values),
            int(np.clip(_SHOWN_WORK / len(series), *_SHOWN_PARTICLES)),
        )
        found = filter_states(space, scheme, values, steps, particles, self.config.level, stream)
        rows, names = np.arange(len(steps)) + 1 + space.skipped, [state.name for state in self.model.states]
        tables = {
            "filtered": {
                "row": np.tile(rows, len(names)),
                "state": np.repeat(names, len(rows)),
                "mean": found.mean.T.ravel(),
                "low": found.low.T.ravel(),
                "high": found.high.T.ravel(),
                "ess": np.tile(found.effective_size, len(names)),
                "particles": np.full(found.mean.size, particles),
            },
            "diagnostics": {
                "row": rows[steps.seen],
                "observed": steps.observed[steps.seen],
                "pit": found.pit[steps.seen],
            },
        }
        lost = np.flatnonzero(np.isnan(found.effective_size))[:1]
        warnings = [
            f"the filtered state is empty from {self._name_steps(lost)} on, where all of {particles:,} "
            "weights vanished. Check that value."
            for _ in lost
        ]
        return {
            name: {key: x.tolist() for key, x in table.items()} for name, table in tables.items()
        }, warnings

    def summarise(self, tables: Tables) -> Summary:
        return summarise_fits(tables, one_data_set=self.data.is_one_data_set, level=self.config.level)

    def explain(self, latex: bool) -> str:
        box = self.target.box
        lines = [*describe_model(self.model, latex), "", f"Fit to {self.row_count:,} observations:"]
        for name, start, low, high in zip(box.names, box.start, box.low, box.high, strict=True):
            lines.append(f"  {name} from {start:g}, within [{low:g}, {high:g}]")
        for label, method in self.methods.items():
            lines += ["", *explain_method(label, method, latex)]
        return "\n".join(lines)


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
        if atom.has(*wrt, *set(observation.context) - {PREVIOUS}):
            raise NotApplicableError(
                f"the output equals {show(atom)} with positive probability, a value that no particle can be "
                "expected to hit. Add a noise term.",
                key,
            )
    whole = sp.Tuple(observation.standard_output, *space.move.values, *space.start.values)
    for parameter in wrt:
        for node in switches(whole, [parameter]):
            if node.jumps and node.surface.free_symbols <= {*space.parameters, PREVIOUS, *space.not_random}:
                raise NotApplicableError(
                    f"the likelihood jumps as '{parameter}' moves {show(node)}, so no gradient can find it. "
                    "Hold it fixed and compare log-likelihoods with 'sweep: "
                    f"{{model.parameters.{parameter}: [...]}}'.",
                    ("fit", parameter.name),
                )
