"""`task: sensitivity` for a Markov chain or an event system."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from glrsim.config import chain_tasks as schema
from glrsim.config.settings import EstimatorSettings, validate, validate_estimators
from glrsim.errors import InputError, NotApplicableError, RunError, at_key, listing, suggest
from glrsim.estimator.chain.derivatives import best_baseline, finite_differences, likelihood_ratio
from glrsim.estimator.chain.exact import exact_values, require_solvable
from glrsim.estimator.chain.simulation import ChainSimulator, window_for
from glrsim.model.chain import regularity
from glrsim.model.chain.build import build_chain
from glrsim.model.chain.definition import TIME, Chain, ChainMeasure
from glrsim.model.chain.printing import chain_notes, describe_chain, describe_score
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import edge_weights, initial_law
from glrsim.model.expressions import symbol
from glrsim.sampling.averaging import Integrand
from glrsim.sampling.differences import STENCILS
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams, columns
from glrsim.tasks.sampling import describe_work, run_part, sampling_units
from glrsim.tasks.sampling_tables import Quantity, summarise_parts

PART_PATHS = 1 << 20

_RELATIVE_REACH = 0.05  # of a finite difference, beside the value
_AUTO_EXACT_WORK = 1e8  # edges times expected events
_USE_FD = "Use fd with a 'step' that suits it, or leave it out of 'wrt'."


def read_measure(
    chain: Chain, spec: schema.ChainMeasureSpec | None, horizon: float | None, until: str | None
) -> ChainMeasure:
    """Without `spec`, only where paths end."""
    passage = spec and spec.first_passage
    if passage and until:
        raise InputError("'first_passage' is itself the stopping condition. Remove this.", ("until",))
    key, text = (("measure", "first_passage"), passage) if passage else (("until",), until)
    if text is None and horizon is None:
        raise InputError("say where paths end: add a 'horizon', an 'until' condition, or both.")
    if chain.is_discrete and horizon and horizon % 1:
        raise InputError("a dtmc takes a whole number of steps.", ("horizon",))
    with at_key(*key):
        condition = None if text is None else chain.names.condition(text)
        if condition is not None and condition.has(TIME):
            raise InputError("a stopping condition is about the state. Use 'horizon' to stop at a time.")
    parts = {"integral": sp.S.One if passage else sp.S.Zero}
    for name in ("final", "integral"):
        if formula := getattr(spec, name, None):
            with at_key("measure", name):
                parts[name] = chain.names.read(formula)
    return ChainMeasure(**parts, until=condition, horizon=horizon or math.inf, until_key=key)


class ChainSensitivityTask:
    settings = schema.ChainSensitivitySettings
    estimators = schema.SENSITIVITY_ESTIMATORS

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(schema.ChainSensitivitySettings, config)
        self.chain = chain = build_chain(settings.model)
        self.measure = read_measure(chain, settings.measure, settings.horizon, settings.until)
        names = list(dict.fromkeys(self._smooth_parameters() if settings.wrt is None else settings.wrt))
        for name in names:
            self._require_parameter(name, "wrt")
        self.wrt = tuple(map(symbol, names))
        self.quantities = [Quantity("mean"), *(Quantity("derivative", name) for name in names)]
        self.space = self._checked_simulator({}).space
        self.checksums: dict[str, str] = {}
        self.notes = chain_notes(self.space)
        if settings.wrt is None and (left := [name for name in chain.parameters if name not in names]):
            self.notes.append(f"No derivative is taken in {listing(left)}, where the model is not smooth.")
        if settings.measure.first_passage and settings.horizon:
            self.notes.append("A passage that has not happened by the horizon counts as the horizon.")
        self.entries: dict[str, EstimatorSettings] = {}
        given, keys = validate_estimators(self.estimators, settings.estimator)
        for label, entry in given.items():
            self.entries[label] = self._choose(label, entry) if type(entry) is schema.ChainAuto else entry
            try:
                self._check(label, self.entries[label], keys[label])
            except InputError as error:
                error.key = error.key or keys[label]
                raise

    def _smooth_parameters(self) -> Iterator[str]:
        """The default `wrt`, which leaves out such parameters as a capacity or a number of servers."""
        space = self._simulator({}).space
        for parameter in self.chain.parameter_symbols:
            with suppress(NotApplicableError):
                regularity.refuse_jumps(self.chain, self.measure, (parameter,), "")
                regularity.refuse_kinks(space, self.measure, (parameter,), "")
                yield str(parameter)

    def _require_parameter(self, name: str, *key: str | int) -> None:
        if name not in self.chain.parameters:
            raise InputError(
                f"the model has no parameter '{name}'. {suggest(name, self.chain.parameters)}", key
            )

    def _simulator(self, changes: Mapping[str, float]) -> ChainSimulator:
        space = Space(self.chain, self.chain.values_with(changes), window=window_for(self.measure))
        return ChainSimulator(space, self.measure, self.config.max_events)

    def _checked_simulator(self, changes: Mapping[str, float]) -> ChainSimulator:
        simulator = self._simulator(changes)
        regularity.require_stopping(simulator.space, self.measure)
        simulator.initial()
        return simulator

    def _varied_space(self) -> Space:
        return Space(self.chain, self.chain.values, self.wrt, window_for(self.measure))

    def _choose(self, label: str, entry: schema.ChainAuto) -> EstimatorSettings:
        space, chain = self.space, self.chain
        if not (chain.clocks or chain.is_timed or entry.samples or entry.target_error) and space.is_finite:
            fastest = 1.0 if chain.is_discrete else edge_weights(space, chain.values).max(initial=0)
            work = len(space.source) * (self.measure.horizon * fastest if self.config.horizon else 1e3)
            if work <= _AUTO_EXACT_WORK and not (self.measure.integral + self.measure.final).has(TIME):
                self.notes.append(f"{label}: exact, as the chain is finite and small.")
                return schema.ChainExact(name="exact")
        self.notes.append(f"{label}: lr, the likelihood ratio estimator with a baseline.")
        return validate(schema.ChainLr, {**entry.model_dump(exclude_unset=True), "name": "lr"})

    def _check(self, label: str, entry: EstimatorSettings, key: tuple[str | int, ...]) -> None:
        if isinstance(entry, schema.ChainFd):
            self._sides(entry, self._simulator({}))
            self.notes.append(f"{label}: the standard error leaves out the bias of a finite step.")
            return
        regularity.refuse_jumps(self.chain, self.measure, self.wrt, _USE_FD)
        space = self._varied_space()
        regularity.refuse_kinks(space, self.measure, self.wrt, _USE_FD)
        edge_weights(space, space.values, self.wrt, space.probe_times())
        initial_law(space, space.values, self.wrt)
        if not isinstance(entry, schema.ChainLr):
            require_solvable(space)
            regularity.require_stopping(space, self.measure)
            return
        for name in entry.importance or {}:
            self._require_parameter(name, *key, "importance", name)
        tilted = tuple(map(symbol, entry.importance or {}))
        regularity.refuse_structural(self.chain, tilted, "Leave it out of 'importance'.")
        self._scorer(entry).initial()

    def _scorer(self, entry: schema.ChainLr) -> ChainSimulator:
        if not entry.importance:
            return ChainSimulator(self._varied_space(), self.measure, self.config.max_events, self.wrt)
        varied, sampled = (
            (*self.wrt, *map(symbol, entry.importance)),
            self.chain.values_with(entry.importance),
        )
        space = Space(self.chain, self.chain.values, varied, window_for(self.measure))
        return ChainSimulator(space, self.measure, self.config.max_events, self.wrt, sampled=sampled)

    def _step(self, entry: schema.ChainFd, name: str) -> float:
        reach = max(STENCILS[entry.scheme].offsets)
        return entry.step or _RELATIVE_REACH * (abs(self.chain.parameters[name]) or 1.0) / reach

    def _sides(
        self, entry: schema.ChainFd, centre: ChainSimulator
    ) -> list[tuple[list[ChainSimulator], float]]:
        sides = []
        for name in map(str, self.wrt):
            value, step = self.chain.parameters[name], self._step(entry, name)
            points = [value + offset * step for offset in STENCILS[entry.scheme].offsets]
            try:
                sides.append(
                    ([centre if x == value else self._checked_simulator({name: x}) for x in points], step)
                )
            except InputError as error:
                error.message = (
                    f"fd moves {name} between {points[0]:g} and {points[-1]:g}, where {error.message} "
                    "Or change fd's 'step' or 'scheme'."
                )
                raise
        return sides

    def units(self) -> list[Unit]:
        sampled = {
            label: entry for label, entry in self.entries.items() if isinstance(entry, schema.ChainAuto)
        }
        solved = [Unit(label, 1) for label in self.entries if label not in sampled]
        return [*sampling_units(sampled, self.config.replications, PART_PATHS), *solved]

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        entry = self.entries[unit.estimator]
        if not isinstance(entry, schema.ChainAuto):
            return self._solve()
        if isinstance(entry, schema.ChainFd):
            simulator = self._simulator({})
            sides, stencil = self._sides(entry, simulator), STENCILS[entry.scheme]
            values = partial(finite_differences, simulator, sides, stencil, entry.numbers == "common")
        else:
            assert isinstance(entry, schema.ChainLr)
            simulator = self._scorer(entry)
            values = partial(likelihood_ratio, simulator, self._baseline(entry, simulator, streams.own))
        simulator.paths(streams.own.generator(), 0)  # so that compiling is not timed
        integrand = Integrand(lambda chunk: values(chunk.generator, chunk.size), dimensions=0)
        return run_part(integrand, self.quantities, entry, unit.part, streams.own.child("paths"), PART_PATHS)

    def _baseline(self, entry: schema.ChainLr, simulator: ChainSimulator, stream: Stream) -> np.ndarray:
        # Under an importance law, the paths that miss the rare event have the wildest weights.
        if entry.baseline or (entry.baseline is None and not entry.importance):
            return best_baseline(simulator, stream.child("pilot").generator())
        return np.zeros(len(self.wrt))

    def _solve(self) -> Outcome:
        began = time.thread_time()
        values = exact_values(self._varied_space(), self.measure, self.wrt)
        if not np.isfinite(values).all():
            raise RunError("the equations have no finite solution. Check the size of the rates, or use lr.")
        seconds = time.thread_time() - began
        rows = (
            {**quantity.row(), "estimate": x, "std_error": 0.0, "ci_low": x, "ci_high": x, "seconds": seconds}
            for quantity, x in zip(self.quantities, values.tolist(), strict=True)
        )
        return Outcome({"exact": columns(rows)})

    def summarise(self, tables: Tables) -> Summary:
        pooled = summarise_parts(tables, self.config.level) if "moments" in tables else Summary({})
        rows = [pooled.tables["summary"]] if pooled.tables else []
        if "exact" in tables:
            rows.append(tables["exact"].drop(columns=["replication", "part"]))
        order = list(self.entries).index
        summary = pd.concat(rows).sort_values(
            "estimator", key=lambda labels: labels.map(order), kind="stable"
        )
        return Summary({**pooled.tables, "summary": summary.reset_index(drop=True)}, pooled.warnings)

    def explain(self, latex: bool) -> str:
        lines = describe_chain(self.space, latex)
        for label, entry in self.entries.items():
            lines += ["", f"{label}: {type(entry).__doc__}"]
            if isinstance(entry, schema.ChainLr):
                lines += describe_score(self.space, self.wrt, latex)
            if isinstance(entry, schema.ChainFd):
                lines += [f"  {entry.scheme} step of {self._step(entry, str(p)):g} in {p}" for p in self.wrt]
            if isinstance(entry, schema.ChainAuto):
                lines.append(f"  {describe_work(entry)}")
        return "\n".join(lines)
