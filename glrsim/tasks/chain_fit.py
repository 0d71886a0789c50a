"""`task: fit` for a Markov chain whose states are observed."""

import math
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from glrsim.config import chain_tasks as schema
from glrsim.config.parameters import make_box
from glrsim.config.settings import EstimatorSettings, validate, validate_estimators
from glrsim.data.files.tables import checksum
from glrsim.errors import InputError, NotApplicableError, at_key
from glrsim.fitting.chain.grids import (
    GridSchedule,
    SearchedGrid,
    fit_on_grids,
    paper_schedule,
    practical_schedule,
)
from glrsim.fitting.chain.least_squares import fit_least_squares, residuals_and_slopes
from glrsim.fitting.chain.problem import Problem
from glrsim.fitting.chain.simulated_means import SimulatedMeans, function_table
from glrsim.fitting.intervals import with_profile_intervals
from glrsim.likelihood.chain.likelihood import fit_likelihood, panel_rows, transforms
from glrsim.likelihood.chain.transitions import Panel, Transitions
from glrsim.model.chain.build import build_chain
from glrsim.model.chain.definition import equal
from glrsim.model.chain.printing import chain_notes, describe_chain
from glrsim.model.chain.regularity import refuse_jumps
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import edge_weights, row_sums
from glrsim.model.expressions import symbol
from glrsim.streams import Stream
from glrsim.tasks.base import (
    Columns,
    Outcome,
    Summary,
    Tables,
    Unit,
    UnitStreams,
    as_lists,
    columns,
    replicated,
)
from glrsim.tasks.chain_data import GivenPanel, SimulatedPanels
from glrsim.tasks.fit_tables import fit_outcome, summarise_fits

_PRACTICAL_GRIDS = 10
_PAPER_DELTA = 0.1


class ChainFitTask:
    settings = schema.ChainFitSettings
    estimators = schema.FIT_ESTIMATORS

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(schema.ChainFitSettings, config)
        self.chain = chain = build_chain(settings.model)
        if chain.clocks or chain.is_timed:
            raise NotApplicableError(
                "only a ctmc or dtmc that does not depend on 'time' can be fitted.", ("model",)
            )
        self.box = make_box(settings.fit, chain.parameters)
        self.wrt = tuple(map(symbol, self.box.names))
        refuse_jumps(chain, None, self.wrt, "Hold it fixed, and compare its values with 'sweep'.")
        for parameter in self.wrt:
            if not any(move.weight.has(parameter) for move in chain.moves):
                message = f"no transition depends on {parameter}, and the fit takes first states as given."
                raise InputError(f"{message} Remove it.", ("fit", str(parameter)))
        self.continuous = settings.data.continuous and not chain.is_discrete
        self.given = None if settings.data.simulate else GivenPanel(chain, settings.data, folder)
        self.simulated = None if self.given else SimulatedPanels.of(chain, settings.data)
        self.checksums = self.given.checksums if self.given else {}
        panel = self._panel(Stream(0))  # simulated data stand in for those of the run
        self.problem = self._problem(panel)
        self.notes = [*(self.given.notes if self.given else []), *chain_notes(self.problem.space)]
        self.entries, keys = validate_estimators(self.estimators, settings.estimator)
        for label, entry in self.entries.items():
            with at_key(*keys[label]):
                self._check(entry)
                if isinstance(entry, schema.ClsGrid):
                    self.notes += [f"{label}: {text}" for text in self._grid_work(entry)]

    def _panel(self, stream: Stream) -> Panel:
        if self.given:
            return self.given.panel
        assert self.simulated is not None
        seed = self.config.data.seed
        return self.simulated.draw(stream if seed is None else Stream(seed, ("data",)))

    def _place(self, row: int) -> str:
        return self.given.place(row) if self.given else f"simulated row {row + 1}"

    def _move(self, panel: Panel, pair: int) -> str:
        before, after = (self.chain.show(panel.points[:, rows[pair]]) for rows in panel.pairs)
        return f"the move from state {before} to {after}"

    def _name_pair(self, panel: Panel, pair: int) -> str:
        return f"{self._move(panel, pair)} ({self._place(panel.pairs[1][pair])})"

    def _problem(self, panel: Panel) -> Problem:
        if len(panel.gaps) <= len(self.wrt):
            message = (
                f"{len(panel.gaps)} pairs of successive observations cannot fit {len(self.wrt)} parameters."
            )
            raise InputError(f"{message} Give more.", ("data",))
        values = self.chain.values_with(dict(zip(self.box.names, self.box.start, strict=True)))
        space = Space(self.chain, values, self.wrt, roots=panel.points)
        edge_weights(space, values, self.wrt)
        for row in np.flatnonzero(space.locate(panel.points) < 0)[:1]:
            message = f"{self.chain.show(panel.points[:, row])} is not among the model's states."
            raise InputError(f"{message} Add it to 'states', or correct the row.", place=self._place(row))
        data = Transitions.of(panel, space)
        in_one_move = (data.gaps == 1) if self.chain.is_discrete else self.continuous
        forbidden = data.forbidden(space, False) | (in_one_move & data.forbidden(space, True))
        for pair in np.flatnonzero(forbidden)[:1]:
            others = f" (and {forbidden.sum() - 1:,} more of the observed moves)" * bool(forbidden.sum() > 1)
            raise InputError(
                f"the model forbids {self._move(panel, pair)}{others}. Add a transition, or correct the row.",
                place=self._place(panel.pairs[1][pair]),
            )
        return Problem(space, data, self.box).with_natural_bounds()

    def _functions(self, entry: schema.Cls) -> list[sp.Expr]:
        """By default each variable, or for one with labels, the indicator of each label."""
        if entry.function is None:
            return [
                function
                for v in self.chain.variables
                for function in (
                    [equal(v.symbol, sp.Rational(x)) for x in v.listed] if v.is_labelled else [v.symbol]
                )
            ]
        with at_key("function"):
            functions = [self.chain.names.read(text) for text in entry.function]
            allowed = {*self.chain.state_symbols, *self.chain.parameter_symbols} - set(self.wrt)
            if strays := sp.Tuple(*functions).free_symbols - allowed:
                raise InputError(
                    f"this is a function of the state, and cannot hold '{min(map(str, strays))}'."
                )
        return functions

    def _check(self, entry: EstimatorSettings) -> None:
        problem, space = self.problem, self.problem.space
        if isinstance(entry, schema.Cls) and self.config.intervals == "profile":
            raise NotApplicableError("least squares has no likelihood to profile. Use mle.")
        if isinstance(entry, schema.Cls) and self.continuous:
            raise NotApplicableError("least squares is biased when the rows are the times of jumps. Use mle.")
        if not (space.is_finite or self.continuous or isinstance(entry, schema.ClsGrid)):
            raise NotApplicableError(
                "this needs finitely many states. Give the range an end, or use cls_grid."
            )
        with np.errstate(all="ignore"):
            if isinstance(entry, schema.Cls):
                functions = function_table(space, self._functions(entry))
                if not isinstance(entry, schema.ClsGrid):
                    residuals_and_slopes(problem, functions, space.values, self.wrt)
            elif not self.continuous:
                panel_rows(problem, space.values, self.wrt)

    def _schedule(self, entry: schema.ClsGrid, observations: int) -> GridSchedule:
        if entry.schedule == "practical":
            return practical_schedule(len(self.wrt), entry.iterations or _PRACTICAL_GRIDS, entry.samples)
        delta = entry.delta or _PAPER_DELTA
        iterations = entry.iterations or min(math.floor(0.5 / delta + 1e-9) + 1, 100)
        return paper_schedule(observations, delta, iterations, entry.samples)

    def _grid_work(self, entry: schema.ClsGrid) -> list[str]:
        box, data, size = self.problem.box, self.problem.data, len(self.wrt)
        for index in np.flatnonzero(~np.isfinite(box.high - box.low))[:1]:
            raise InputError(
                f"the grids need a box to search. Give {box.names[index]} both 'bounds' in 'fit'."
            )
        schedule, space = self._schedule(entry, len(data)), self.problem.space
        cells = (
            len(data.cells[0]) if self.given else min(len(space) if space.is_finite else len(data), len(data))
        )
        paths = schedule.most_paths(size, len(data), cells)
        work = (
            f"{len(schedule.stages)} grids of up to {schedule.points(schedule.stages[0], size):,} points; "
            f"at most {paths:.3g} simulated paths for each fit"
        )
        leaving = row_sums(space, edge_weights(space, space.values)[0, :, 0])
        work += f", of about {np.mean(leaving[data.source] * data.gaps):.2g} events each at the start"
        if paths > entry.max_paths:
            remedy = "Use 'schedule: practical'" if schedule.is_literal else "Lower 'samples'"
            raise InputError(
                f"{work}. That is over 'max_paths' ({entry.max_paths:.3g}). {remedy}, or raise it."
            )
        if schedule.is_literal and len(schedule.stages) * (entry.delta or _PAPER_DELTA) <= 0.5:
            return [f"{work}.", "the limit theorem needs iterations × delta above 1/2, which this lacks."]
        return [f"{work}."]

    def units(self) -> list[Unit]:
        return replicated(self.entries, self.config.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        entry, panel = self.entries[unit.estimator], self._panel(streams.data)
        problem = self.problem if self.given else self._problem(panel)
        began = time.perf_counter()
        grids: list[SearchedGrid] = []
        if isinstance(entry, schema.ClsGrid):
            means = SimulatedMeans(problem, self._functions(entry))
            fit, grids = fit_on_grids(means, self._schedule(entry, len(problem.data)), streams.own)
        elif isinstance(entry, schema.Cls):
            fit = fit_least_squares(
                problem, function_table(problem.space, self._functions(entry)), streams.own
            )
        else:
            errors = entry.errors if isinstance(entry, schema.Mle) else "information"
            fit = fit_likelihood(
                problem, self.continuous, errors, partial(self._name_pair, panel), streams.own
            )
            if self.config.intervals == "profile":
                fit = with_profile_intervals(fit, problem.box, self.config.level)
        outcome = fit_outcome(
            fit,
            self.box.names,
            observations=len(problem.data),
            seconds=time.perf_counter() - began,
            level=self.config.level,
            truth=None if self.given else self.chain.parameters,
            data_checksum=self._checksum(panel),
        )
        tables = dict(outcome.tables)
        if unit.replication == 1 and not grids:  # cls_grid is for chains too large for a matrix exponential
            values = self.chain.values_with(dict(zip(self.box.names, fit.estimate, strict=True)))
            pit = transforms(problem, values, self.continuous, streams.own.child("diagnostics"))
            if pit is not None:
                tables["diagnostics"] = as_lists({"row": panel.pairs[1] + 1, "pit": pit})
        if isinstance(entry, schema.Cls):  # which has no log-likelihood to report
            rows = tables["replications"]
            kept = [row for row, quantity in enumerate(rows["quantity"]) if quantity == "fitted"]
            tables["replications"] = {name: [values[row] for row in kept] for name, values in rows.items()}
        return Outcome({**tables, "grids": self._grid_table(grids)} if grids else tables, outcome.warnings)

    def _checksum(self, panel: Panel) -> str:
        """Of the moves as the user wrote them, whatever numbers the model gives its states."""
        points, which = np.unique(panel.points, axis=1, return_inverse=True)
        states = np.array([self.chain.show(point) for point in points.T])[which.ravel()]
        return checksum(states.tolist(), panel.gaps, [float(self.continuous)])

    def _grid_table(self, grids: list[SearchedGrid]) -> Columns:
        return columns(
            {"iteration": number, "parameter": name, "low": low, "high": high, "best": best}
            | {"points": grid.points, "paths": grid.paths}
            for number, grid in enumerate(grids, 1)
            for name, low, high, best in zip(
                self.box.names, grid.low.tolist(), grid.high.tolist(), grid.best.tolist(), strict=True
            )
        )

    def summarise(self, tables: Tables) -> Summary:
        one_data_set = self.given is not None or self.config.data.seed is not None
        return summarise_fits(tables, one_data_set=one_data_set, level=self.config.level)

    def explain(self, latex: bool) -> str:
        box, data = self.problem.box, self.problem.data
        seen = "stays, seen continuously" if self.continuous else "pairs of successive observations"
        lines = [*describe_chain(self.problem.space, latex), "", f"Fit to {len(data):,} {seen}:"]
        lines += box.describe()
        for label, entry in self.entries.items():
            lines += ["", f"{label}: {type(entry).__doc__}"]
            if isinstance(entry, schema.ClsGrid):
                lines += [f"  {text}" for text in self._grid_work(entry)]
        return "\n".join(lines)
