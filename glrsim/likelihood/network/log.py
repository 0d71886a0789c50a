"""What a log says of each source of a network: its durations, its arrivals and its routes."""

import heapq
from typing import NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.data.visits import STATION, TYPE, require_none
from glrsim.errors import InputError
from glrsim.models.network.definition import LEAVES, Duration, Network, Rate, Route, Source
from glrsim.models.network.simulation import Simulator


class Evidence(NamedTuple):
    """Some rows of the log. A value lies from `low` to `high`: a duration, a time of arrival or a station."""

    rows: Ints
    low: Floats
    high: Floats


def _exact(rows: Ints, values: Floats) -> Evidence:
    return Evidence(rows, values, values)


class Log:
    """Building it raises InputError for rows that the network could not give."""

    def __init__(self, network: Network, data: Dataset, horizon: float | None) -> None:
        self.network, self.data, self.stations, self.types = (
            network,
            data,
            data.levels[STATION],
            data.levels[TYPE],
        )
        self.arrived, self.started, self.left = data.observed.low.copy()
        self.last = float(np.nanmax(np.append(self.left, self.arrived)))
        if horizon:
            require_none(
                data,
                self._is_first() & (self.arrived > horizon),
                "this arrival is after the 'horizon'. Lengthen that",
            )
        self.end, self.horizon = horizon or float(self.arrived[self._is_first()].max()), horizon
        self.simulator = Simulator(network, network.values, max(self.end, 1e-9))
        for s, station in enumerate(network.stations):
            rows = np.flatnonzero(self.stations == s)
            is_wrong = np.zeros(len(data), bool)
            is_wrong[rows] = ~np.isin(self.types[rows], list(station.services))
            require_none(
                data, is_wrong, f"the model gives this type no service at {station.name}. Give it one"
            )
            if len(rows):
                self._check_station(s, rows[np.argsort(self.arrived[rows], kind="stable")])

    def _is_first(self) -> Bools:
        """Of its customer's visits."""
        if self.data.subjects is None:
            if any(
                x != LEAVES
                for each in self.network.stations
                for own in each.routes.values()
                for x, _ in own.chances
            ):
                raise InputError(
                    "customers go on to other stations. Name the column that tells them apart, as in "
                    "'subject: COLUMN'.",
                    ("data",),
                )
            return np.ones(len(self.data), bool)
        is_first = np.ones(len(self.data), bool)
        is_first[self._moves()[1]] = False
        return is_first

    def _moves(self) -> tuple[Ints, Ints]:
        """Each visit that another follows, and that one. One who left and comes again is a new arrival."""
        if self.data.subjects is None:
            return np.empty(0, int), np.empty(0, int)
        order = np.lexsort([self.left, self.arrived, self.data.subjects])
        earlier, later = order[:-1], order[1:]
        goes_on = np.array(
            [[k in x.routes for k in range(len(self.network.types))] for x in self.network.stations]
        )
        is_move = (
            (np.diff(self.data.subjects[order]) == 0)
            & goes_on[self.stations, self.types][earlier]
            & ~np.isnan(self.started[earlier])
        )
        return earlier[is_move], later[is_move]

    def _check_station(self, s: int, rows: Ints) -> None:
        station, data, shifts = self.network.stations[s], self.data, self.simulator.shifts
        shifts, is_wrong = shifts[shifts[:, 1] == s], np.zeros(len(data), bool)
        if np.isinf(self.started[rows]).any():
            if station.patience or max(station.ranks) or len(shifts) > 1 or station.capacity != sp.oo:
                raise InputError(
                    f"the order of service at {station.name} does not tell when each began. Name the column "
                    "'started'.",
                    ("data",),
                )
            self.started[rows] = _in_turn(
                self.arrived[rows], np.nan_to_num(self.left[rows], nan=np.inf), int(shifts[0, 2])
            )
            is_wrong[rows] = self.started[rows] > self.left[rows]
            require_none(
                data,
                is_wrong,
                f"this visit ends before a server of {station.name} is free for it. Correct the row, or "
                "'servers'",
            )
        is_lost = (self.left[rows] == self.arrived[rows]) & (station.capacity != sp.oo)
        is_wrong[rows] = (
            np.isnan(self.started[rows])
            & ~np.isnan(self.left[rows])
            & ~is_lost
            & ~np.isin(self.types[rows], list(station.patience))
        )
        require_none(
            data,
            is_wrong,
            f"this visit has no start, and nobody gives up at {station.name}. Give it a 'patience', or "
            "correct the row",
        )
        if not station.preempts and len(served := rows[self.left[rows] > self.started[rows]]):
            starts, ends = np.sort(self.started[served]), np.sort(self.left[served])
            busy = np.searchsorted(starts, self.started[served], "right") - np.searchsorted(
                ends, self.started[served], "right"
            )
            # A start that was rounded may fall on either side of a shift.
            places = (
                np.searchsorted(
                    shifts[:, 0],
                    self.started[served] + np.array([[-1e-3], [1e-3]]) * np.median(ends - starts),
                    "right",
                )
                - 1
            )
            is_wrong[served] = busy > shifts[places.clip(0), 2].max(0)
            require_none(
                data,
                is_wrong,
                f"more are in service at this start than {station.name} has servers. Correct the rows, or "
                "'servers'",
            )

    def evidence(self, source: Source) -> Evidence:
        """Raises InputError where the log cannot show the source."""
        for k, each in enumerate(self.network.types):
            if source in (each.arrivals, each.entry):
                rows = np.flatnonzero(self._is_first() & (self.types == k))
                rows = rows[np.argsort(self.arrived[rows], kind="stable")]
                if isinstance(source, Route):
                    return _exact(rows, self.stations[rows].astype(float))
                return (
                    _exact(rows, self.arrived[rows])
                    if is_poisson(source)
                    else _exact(rows[1:], np.diff(self.arrived[rows]))
                )
        s, station = next((s, x) for s, x in enumerate(self.network.stations) if x.name == source.key[1])
        by_type = {"service": station.services, "patience": station.patience, "next": station.routes}[
            str(source.key[2])
        ]
        is_own = (self.stations == s) & np.isin(self.types, [k for k, x in by_type.items() if x == source])
        left, is_served = np.nan_to_num(self.left, nan=self.last), ~np.isnan(self.started)
        if isinstance(source, Route):
            targets, (earlier, later) = np.full(len(left), float(LEAVES)), self._moves()
            targets[earlier] = self.stations[later]
            return _exact(rows := np.flatnonzero(is_own & is_served & ~np.isnan(self.left)), targets[rows])
        if source.key[2] == "patience":
            waits = np.where(is_served, self.started, left) - self.arrived
            rows = np.flatnonzero(is_own & ((waits > 0) | (~is_served & (station.capacity == sp.oo))))
            return Evidence(rows, waits[rows], np.where(is_served | np.isnan(self.left), np.inf, waits)[rows])
        onward = {x for route in station.routes.values() for x, _ in route.chances if x not in (LEAVES, s)}
        if station.preempts or any(self.network.stations[x].blocks for x in onward):
            raise InputError(
                "a visit's time here includes interruptions or blocking, so the log does not show this. "
                "Hold its parameters fixed.",
                ("model", *source.key),
            )
        rows = np.flatnonzero(is_own & is_served & (~np.isnan(self.left) | (left > self.started)))
        return Evidence(
            rows,
            (left - self.started)[rows],
            np.where(np.isnan(self.left), np.inf, left - self.started)[rows],
        )


def is_poisson(source: Source) -> bool:
    return isinstance(source, Rate) or (
        isinstance(source, Duration) and source.key[0::2] == ("arrivals", "rate")
    )


def _in_turn(arrived: Floats, left: Floats, servers: int) -> Floats:
    """The starts, if each takes the first server to be free."""
    free, starts = [-np.inf] * min(servers, len(arrived)), []
    for came, went in zip(arrived.tolist(), left.tolist(), strict=True):
        starts.append(max(came, heapq.heapreplace(free, went)))
    return np.where(np.isinf(starts), np.nan, starts)
