"""What the data and the parameters determine in each row: a compiled recursion with its derivative."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import scalar_source, vectorised
from glrsim.data.dataset import Dataset, Observed
from glrsim.likelihood.earlier import recalled_columns
from glrsim.likelihood.series.dynamics import Dynamics, presample_variable, recorded
from glrsim.symbolic.nodes import symbols_in

Columns = dict[sp.Symbol, Floats]

_RECURSION = """
@kernel
def recurse(p, x, ends, values, tangents, gradient):
    first = 0
    for last in ends:
        t = np.uint64(first)
        {start}
        for t in range(np.uint64(first), np.uint64(last)):
            for _ in range({repeats}):
                {substep}
            {step}
            if gradient:
                {tangent_step}
            {hand_on}
        first = last
"""


@dataclass(frozen=True)
class KnownRows:
    """At one value of the parameters, for the rows that the likelihood explains."""

    parameters: tuple[sp.Symbol, ...]
    values: Floats
    columns: Mapping[sp.Symbol, Floats]
    tangents: Mapping[sp.Symbol, Floats]  # (P, T) for each of the dynamics' parts; (P, 0) if not asked for
    size: int

    def evaluate(self, exprs: Sequence[sp.Expr]) -> list[Any]:
        """Numbers, or an array where a value differs between rows."""
        return vectorised(exprs, self.parameters, self.columns)(self.values, list(self.columns.values()))


class KnownSeries:
    """The explained rows of one data set, subject by subject."""

    def __init__(self, dynamics: Dynamics, data: Dataset, values: Floats) -> None:
        """Of `values`, only those of the parameters that are not free matter."""
        model, self.dynamics, self.data = dynamics.model, dynamics, data
        self.rows = rows = data.in_order(model.given_rows)
        subjects = np.zeros(len(rows)) if data.subjects is None else data.subjects[rows]
        self.ends = np.append(np.flatnonzero(np.diff(subjects)) + 1, len(rows))
        self.firsts = np.append(0, self.ends[:-1])
        self.weights = None if data.weights is None else data.weights[rows]
        given = (*model.covariates, *map(presample_variable, dynamics.presample))
        self.columns = columns = {each: data.covariates[each.name][rows] for each in given}
        columns |= {recorded(k, model): own[rows] for k, own in enumerate(data.values)}
        if model.given_rows:
            columns |= {each: x[rows] for each, x in recalled_columns(model, data, values).items()}
        if dynamics.fixed:
            columns |= _Recursion(dynamics, False, self)(values, False)[0]
        self.moving = _Recursion(dynamics, True, self) if dynamics.moving or dynamics.parts else None

    def __call__(self, values: Floats, gradient: bool = False) -> KnownRows:
        columns, tangents = self.moving(values, gradient) if self.moving else ({}, {})
        symbols = self.dynamics.model.parameter_symbols
        return KnownRows(symbols, values, self.columns | columns, tangents, len(self.rows))

    def explained(self, covariates: Mapping[str, Floats]) -> Dataset:
        """The rows as independent ones, each counted once."""
        return replace(self.data.excerpt(self.rows), subjects=None, weights=None, covariates=covariates)

    def with_rows_as(self, observed: Observed) -> "KnownSeries":
        """The same states, beside other values that are not truncated."""
        other = copy(self)
        other.data = replace(self.data, observed=observed, window=None)
        return other


class _Recursion:
    def __init__(self, dynamics: Dynamics, is_moving: bool, series: KnownSeries) -> None:
        from glrsim.compile.kernels import compiled  # Numba is slow to import

        self.writer, self.ends = _writer(dynamics, is_moving), series.ends
        self.recurse = compiled(self.writer.source).recurse
        self.given = stacked([series.columns[each] for each in self.writer.given], len(series.rows))

    def __call__(self, values: Floats, gradient: bool) -> tuple[Columns, Columns]:
        """The values, and the parts' tangents."""
        parts, size = self.writer.parts, self.given.shape[1]
        names = [*parts, *self.writer.carried]
        found = np.empty((len(names), size))
        tangents = np.empty((len(parts), len(self.writer.wrt), size * gradient))
        self.recurse(values, self.given, self.ends, found, tangents, gradient)
        return dict(zip(names, found, strict=True)), dict(zip(parts, tangents, strict=True))


class _RecursionWriter:
    """Beside s' = h(s; θ), the kernel carries ds'/dθ = ∂h/∂θ + ∂h/∂s · ds/dθ."""

    def __init__(self, dynamics: Dynamics, is_moving: bool) -> None:
        self.dynamics, parameters = dynamics, dynamics.model.parameter_symbols
        self.carried = dynamics.fixed
        self.parts: Mapping[sp.Symbol, sp.Expr] = {}
        self.wrt: tuple[sp.Symbol, ...] = ()
        if is_moving:
            # The columns hold a fixed state before its last move alone, so substeps take it along.
            along = {
                x: own
                for x, own in dynamics.fixed.items()
                if dynamics.repeats and x in dynamics.model.move.moved
            }
            self.carried, self.parts, self.wrt = {**dynamics.moving, **along}, dynamics.parts, dynamics.wrt
        used = symbols_in(*self.parts.values(), *(x for own in self.carried.values() for x in own))
        self.given = sorted(used - {*parameters, *self.carried}, key=str)
        self.slopes = {
            (s, by): sp.Dummy(real=True) for s in self.carried for by in dynamics.parameters_behind(s)
        }
        self.names = {each: f"p[{i}]" for i, each in enumerate(parameters)}
        self.names |= {each: f"x[{i}, t]" for i, each in enumerate(self.given)}
        self.names |= {each: f"s{i}" for i, each in enumerate([*self.carried, *self.slopes.values()])}
        self.source = self._source()

    def _total(self, expr: sp.Expr, by: sp.Symbol) -> sp.Expr:
        through = (expr.diff(s) * self.slopes[s, by] for s in self.carried if (s, by) in self.slopes)
        return sp.Add(expr.diff(by), *through)

    def _assigned(self, targets: Iterable[sp.Symbol], results: Sequence[str]) -> list[str]:
        """All at once, as one may be handed on to another."""
        return [f"{', '.join(self.names[each] for each in targets)} = {', '.join(results)}"] * bool(results)

    def _moved(self, values: Sequence[sp.Expr], prefix: str) -> list[str]:
        """Gives all that is carried these values, and their slopes."""
        new = dict(zip(self.carried, values, strict=True))
        exprs = [*values, *(self._total(new[s], by) for s, by in self.slopes)]
        lines, results = scalar_source(exprs, self.names, prefix)
        return [*lines, *self._assigned([*self.carried, *self.slopes.values()], results)]

    def _source(self) -> str:
        from glrsim.compile.kernels import indented

        carried, parts, repeats = self.carried, list(self.parts.values()), self.dynamics.repeats
        plain = [*parts, *carried, *(each.next for each in carried.values())]
        tangents = [self._total(part, by) for part in parts for by in self.wrt]
        slopes = [self._total(carried[s].next, by) for s, by in self.slopes]
        step, results = scalar_source(plain, self.names, "v")
        lines, both = scalar_source([*plain, *tangents, *slopes], self.names, "v")
        stored, derived = len(parts) + len(carried), both[len(plain) :]
        places = np.ndindex(len(parts), len(self.wrt))
        tangent_step = [
            *lines[len(step) :],
            *(f"tangents[{i}, {j}, t] = {x}" for (i, j), x in zip(places, derived, strict=False)),
            *self._assigned(self.slopes.values(), derived[len(tangents) :]),
        ]
        return _RECURSION.format(
            start=indented(self._moved([each.start for each in carried.values()], "u"), 2),
            repeats=repeats,
            substep=indented(self._moved(self.dynamics.substep(carried), "w") if repeats else [], 4),
            step=indented([*step, *(f"values[{i}, t] = {x}" for i, x in enumerate(results[:stored]))], 3),
            tangent_step=indented(tangent_step, 4),
            hand_on=indented(self._assigned(carried, results[stored:]), 3),
        )


_writer = lru_cache(maxsize=64)(_RecursionWriter)
