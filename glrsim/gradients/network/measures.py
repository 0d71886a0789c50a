"""A network's measures, and the values that they take in what the engine writes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.errors import InputError, at_key, suggest
from glrsim.models.network import engine
from glrsim.models.network.definition import Network
from glrsim.models.network.simulation import Block, Design
from glrsim.models.network.spec import NetworkMeasureSpec
from glrsim.symbolic.expressions import POSITION_RULE, parameter_scope, read_expression
from glrsim.symbolic.nodes import symbol, symbols_in

_FIELDS = {name: symbol(f"[{name}]") for name in ("type", "arrived", "wait", "sojourn", "abandoned", "lost")}
_COUNT = re.compile(r"""\b(present|waiting|busy)\(\s*['"]?(\w+)['"]?\s*\)""")
_WAIT = re.compile(r"""\b(wait)\[\s*['"]?(\w+)['"]?\s*\]""")
_TYPE = re.compile(r"""\b(type\s*[=!]=)\s*['"]?([^\W\d]\w*)['"]?""")


def _at_station(name: str, station: int) -> sp.Symbol:
    return symbol(f"[{name} at {station}]")


@dataclass(frozen=True)
class Measure:
    kind: str  # a key of its schema; `integral` stands for `final` too
    text: str
    exprs: tuple[sp.Expr, sp.Expr]  # its value; and who counts, or what is added at the end
    stations: tuple[int, ...]  # that it names

    @property
    def is_of_customers(self) -> bool:
        return self.kind == "customers"


def read_measure(spec: NetworkMeasureSpec, network: Network, horizon: float | None) -> Measure:
    """Raises InputError."""
    kind = next(
        x for x in ("customers", "steady", "first_passage", "integral") if x == "integral" or getattr(spec, x)
    )
    if bool(horizon) == (kind == "steady") and kind != "customers":
        raise InputError(
            "'steady' is of the long run. Remove 'horizon', or use 'integral'."
            if horizon
            else "this measure needs a 'horizon'. Add one."
        )
    if not horizon and network.is_timed:
        raise InputError(
            "the network changes with time, and so has no long run. Add a 'horizon', such as one day."
        )
    if kind == "customers" and all(each.is_closed for each in network.types):
        raise InputError("nobody leaves this network. Measure its stations, as in {steady: busy(NAME)}.")
    types, names, named = [x.name for x in network.types], [x.name for x in network.stations], list[int]()
    scope: dict[str, Any] = {
        **(_FIELDS if kind == "customers" else {}),
        **parameter_scope(network.parameters),
        POSITION_RULE: lambda *_: None,
    }

    def place(name: str, among: list[str], noun: str) -> int:
        if name not in among:
            raise InputError(f"there is no {noun} '{name}'. {suggest(name, among)}")
        return among.index(name)

    def at_station(match: re.Match[str]) -> str:
        named.append(s := place(match[2], names, "station"))
        present, busy = _at_station("present", s), _at_station("busy", s)
        scope[name := f"{match[1]}_at_{match[2]}"] = (
            present - busy if match[1] == "waiting" else _at_station(match[1], s)
        )
        return name

    def read(key: str, default: int) -> sp.Expr:
        if (text := getattr(spec, key)) is None:
            return sp.S(default)
        with at_key(key):
            if kind != "customers":
                return read_expression(_COUNT.sub(at_station, text), scope)
            if _COUNT.search(text):
                raise InputError("a customer has no count of a station. Use 'steady' or 'integral' for that.")
            return read_expression(
                _WAIT.sub(at_station, _TYPE.sub(lambda x: f"{x[1]} {place(x[2], types, 'type')}", text)),
                scope,
            )

    exprs = read(kind, 0), read("where", 1) if kind == "customers" else read("final", 0)
    text = ", ".join(f"{key}: {x}" for key, x in spec if x is not None)
    return Measure(kind, text, exprs, tuple(sorted(set(named))) or (0,) * (kind != "customers"))


def noting(design: Design, measures: Iterable[Measure]) -> Design:
    """With all that these measures need."""
    waits, traced = (
        tuple(sorted({s for x in measures if x.is_of_customers == own for s in x.stations}))
        for own in (True, False)
    )
    return replace(design, waits=waits, traced=traced)


class Values(NamedTuple):
    """What a measure takes in some customers, stretches of time or paths."""

    bins: Ints  # in which each ends, counted through all the paths
    weights: Floats
    levels: Floats
    slopes: Sequence[Floats]  # in the parameters that the measure itself holds


class Reader:
    """Of one measure in one run. Bins before `first` are a path's warm-up."""

    def __init__(
        self,
        measure: Measure,
        network: Network,
        values: Floats,
        design: Design,
        first: int,
        wrt: Sequence[sp.Symbol],
        paths: int,
    ) -> None:
        self.measure, self.values, self.design, self.first = measure, values, design, first
        self.own = [k for k, each in enumerate(wrt) if each in symbols_in(*measure.exprs)]
        names = [x for s in design.traced for x in (_at_station("present", s), _at_station("busy", s))]
        if measure.is_of_customers:
            names = [*_FIELDS.values(), *(_at_station("wait", s) for s in design.waits)]
        self.used = [each in symbols_in(*measure.exprs) for each in names]
        exprs = [x for each in measure.exprs for x in (each, *(each.diff(wrt[k]) for k in self.own))]
        self.evaluate, self.last = (
            vectorised(exprs, network.parameter_symbols, names),
            np.empty((0, 2 + 2 * len(design.traced))),
        )
        self.totals = np.full(
            (1 + len(self.own), paths), design.end * (measure.kind == "first_passage"), float
        )

    def _bins(self, paths: Floats, times: Floats) -> tuple[Ints, Bools]:
        own = np.minimum(times * (self.design.bins / self.design.end), self.design.bins - 1).astype(int)
        return paths.astype(int) * self.design.bins + own, own >= self.first

    def _halves(self, columns: Sequence[Any], size: int) -> list[Floats]:
        return np.split(stacked(self.evaluate(self.values, columns), size), 2)

    def read(self, block: Block) -> Values | None:
        """None for a measure that has one value for each path."""
        if self.measure.is_of_customers:
            rows = block.records.T
            columns = [
                rows[engine.TYPE],
                rows[engine.ARRIVED],
                rows[engine.WAIT],
                rows[engine.LEFT] - rows[engine.ARRIVED],
                *(
                    self.used[3 + fate] and 1.0 * (rows[engine.FATE] == fate)
                    for fate in (engine.ABANDONED, engine.LOST)
                ),
                *rows[engine.RECORD_WIDTH :],
            ]
            (table, (where, *_)), (bins, counts) = (
                self._halves(columns, len(block.records)),
                self._bins(rows[engine.PATH], rows[engine.LEFT]),
            )
            kept = counts & (where != 0)
            return Values(bins[kept], np.ones(kept.sum()), table[0, kept], list(table[1:, kept]))
        rows = np.vstack([self.last, block.trace])
        self.last, paths, times = (
            rows[-1:].copy(),
            rows[:, 0].astype(int),
            rows[:, 1].clip(max=self.design.end),
        )
        spans = np.where(np.diff(paths) == 0, np.diff(times), 0)
        held = np.flatnonzero(spans > 0)
        table, final = self._halves(list(rows[held, 2:].T), len(held))
        if self.measure.kind == "steady":
            bins, kept = self._bins(paths[held], times[held + 1])
            return Values(bins[kept], spans[held][kept], table[0, kept], list(table[1:, kept]))
        if self.measure.kind == "first_passage":
            np.minimum.at(self.totals[0], paths[held[table[0] != 0]], times[held[table[0] != 0]])
        else:
            terms = table * spans[held] + np.where(times[held + 1] == self.design.end, final, 0)
            self.totals += [np.bincount(paths[held], each, self.totals.shape[1]) for each in terms]
        return None

    def of_paths(self) -> Values | None:
        """Once all the blocks have been read."""
        if self.measure.kind in ("customers", "steady"):
            return None
        count = self.totals.shape[1]
        return Values(np.arange(count), np.ones(count), self.totals[0], list(self.totals[1:]))
