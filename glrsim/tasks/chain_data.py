"""The observed states of a chain: read from a file, listed in the config, or simulated."""

from pathlib import Path

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.chain_tasks import MAX_EVENTS, PanelSettings
from glrsim.data.files.tables import Table, checksum, read_table
from glrsim.errors import InputError, at_key, suggest
from glrsim.estimator.chain.simulation import ChainSimulator, window_for
from glrsim.likelihood.chain.transitions import Panel
from glrsim.model.chain.definition import Chain, ChainMeasure, StateVariable
from glrsim.model.chain.regularity import require_stopping
from glrsim.model.chain.space import Space
from glrsim.streams import Stream

MOST_SIMULATED_ROWS = 10_000_000


class SimulatedPanels:
    """ChainPaths from the initial law, seen at `times`, or else at the start, at every jump and at the end."""

    def __init__(
        self,
        chain: Chain,
        measure: ChainMeasure,
        subjects: int,
        times: Floats | None,
        max_events: int = MAX_EVENTS,
    ) -> None:
        self.measure, self.subjects, self.times, self.max_events = measure, subjects, times, max_events
        self.space = Space(chain, chain.values, window=window_for(measure))
        require_stopping(self.space, measure)
        ChainSimulator(self.space, measure, max_events).initial()

    @classmethod
    def of(cls, chain: Chain, data: PanelSettings, max_events: int = MAX_EVENTS) -> "SimulatedPanels":
        assert data.simulate is not None
        if data.simulate * data.subjects > MOST_SIMULATED_ROWS:
            raise InputError(
                f"this is over {MOST_SIMULATED_ROWS:,} rows. Ask for fewer.", ("data", "simulate")
            )
        if chain.is_discrete and data.interval % 1:
            raise InputError("a dtmc takes a whole number of steps.", ("data", "interval"))
        times = np.arange(data.simulate + 1, dtype=float) * data.interval
        return cls(
            chain,
            ChainMeasure(horizon=times[-1]),
            data.subjects,
            None if data.continuous else times,
            max_events,
        )

    def draw(self, stream: Stream) -> Panel:
        simulator = ChainSimulator(self.space, self.measure, self.max_events)
        paths = simulator.paths(stream.generator(), self.subjects, traced=True)
        bounds = np.searchsorted(paths.trace[:, 0], np.arange(self.subjects + 1))
        all_times, all_states = [], []
        for subject in range(self.subjects):
            events = paths.trace[bounds[subject] : bounds[subject + 1]]
            times = np.concatenate([[0.0], events[:, 1]])
            states = np.concatenate([paths.first[[subject]], events[:, 2].astype(np.int64)])
            seen = np.unique(np.append(times, paths.time[subject])) if self.times is None else self.times
            all_times.append(seen)
            all_states.append(states[np.searchsorted(times, seen * (1 + 1e-15), side="right") - 1])
        subjects = np.repeat(np.arange(self.subjects), [len(times) for times in all_times])
        return Panel(
            simulator.space.points[:, np.concatenate(all_states)], np.concatenate(all_times), subjects
        )


class GivenPanel:
    """A panel from a file or from `values`, which can name the place of each row."""

    def __init__(self, chain: Chain, data: PanelSettings, folder: Path) -> None:
        self.chain, self.data = chain, data
        self.notes: list[str] = []
        self.checksums: dict[str, str] = {}
        self.table: Table | None = None
        with at_key("data"):
            self.panel = self._listed(data.values) if data.values is not None else self._read(folder)
            self._check_times()
        if alone := int((np.bincount(self.panel.subjects) == 1).sum()):
            self.notes.append(f"Subjects seen only once, who say nothing about the moves: {alone:,}.")

    def place(self, row: int) -> str:
        return f"data.values.{row}" if self.table is None else self.table.place(row)

    def _listed(self, values: list[object]) -> Panel:
        rows = [value if isinstance(value, list | tuple) else [value] for value in values]
        for row, parts in enumerate(rows):
            if len(parts) != len(self.chain.variables):
                raise InputError("give one value for each variable of the state.", place=self.place(row))
        points = [self._coded(v, [str(row[i]) for row in rows]) for i, v in enumerate(self.chain.variables)]
        return Panel(
            np.array(points),
            np.arange(len(rows), dtype=float) * self.data.interval,
            np.zeros(len(rows), np.int64),
        )

    def _read(self, folder: Path) -> Panel:
        data = self.data
        self.table = table = read_table(data, folder)
        with at_key("column"):
            points = np.array([self._column(table, variable) for variable in self.chain.variables])
        # The columns that `task: simulate` writes are found without being named.
        time = data.time or (
            "time" if table.has("time") and "interval" not in data.model_fields_set else None
        )
        subject = data.subject or ("subject" if table.has("subject") else None)
        with at_key("subject"):
            names = table.labels(subject) if subject else [""] * len(table)
        for key, found in (("time", time), ("subject", subject)):
            if found and getattr(data, key) is None:
                self.notes.append(f"{data.file}: column '{found}' is taken as the {key}.")
        subjects = np.unique(names, return_inverse=True)[1]
        if time:
            with at_key("time"):
                times = table.times(time, data.time_unit)
        elif data.continuous:
            raise InputError("a path seen continuously needs the 'time' of each jump. Name that column.")
        else:
            times = np.empty(len(table))
            times[np.argsort(subjects, kind="stable")] = np.arange(len(table)) * data.interval
            self.notes.append(
                f"{data.file}: no 'time' is named, so rows are taken as {data.interval:g} apart."
            )
        self.notes += table.notes
        self.checksums[str(data.file)] = checksum(points, times, names)
        return Panel(points, times, subjects)

    def _column(self, table: Table, variable: StateVariable) -> Floats:
        given, names = self.data.column, [each.name for each in self.chain.variables]
        if isinstance(given, dict):
            for name in set(given) - set(names):
                raise InputError(f"'{name}' is not a variable of the state. {suggest(name, names)}")
            column: str | None = given.get(variable.name, variable.name)
        elif len(names) > 1 and given is not None:
            raise InputError(f"name a column for each variable, as in {{{names[0]}: {given}}}.")
        else:
            column = given or (variable.name if len(names) > 1 or table.has(variable.name) else None)
        return self._coded(variable, table.labels(column)) if variable.is_labelled else table.numbers(column)

    def _coded(self, variable: StateVariable, cells: list[str]) -> Floats:
        labels = {label: code for label, code in self.chain.names.labels.items() if code in variable.listed}
        codes = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                codes[row] = labels[cell] if variable.is_labelled else np.asarray_chkfinite(float(cell))
            except (KeyError, ValueError):
                hint = suggest(cell, labels) if labels else "They are numbers."
                raise InputError(f"'{cell}' is not among the states. {hint}", place=self.place(row)) from None
        return codes

    def _check_times(self) -> None:
        panel, (earlier, later) = self.panel, self.panel.pairs
        for pair in np.flatnonzero(panel.gaps <= 0)[:1]:
            several = (
                ""
                if panel.subjects.any()
                else " If the rows are of several subjects, name the 'subject' column."
            )
            raise InputError(
                f"the times are out of order: {panel.times[later[pair]]:.10g} is not after "
                f"{panel.times[earlier[pair]]:.10g} ({self.place(earlier[pair])}). "
                f"Sort the rows by time, and keep one for each time.{several}",
                place=self.place(later[pair]),
            )
        if self.chain.is_discrete:
            for pair in np.flatnonzero(np.abs(panel.gaps - np.round(panel.gaps)) > 1e-9)[:1]:
                message = f"a dtmc takes whole steps, but this row comes {panel.gaps[pair]:g} after the last."
                raise InputError(
                    f"{message} Count time in steps, or use a ctmc.", place=self.place(later[pair])
                )
