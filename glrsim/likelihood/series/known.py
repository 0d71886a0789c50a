"""What the data and the parameters determine in each row: a compiled recursion with its derivative."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.compile.scan import Scan
from glrsim.data.dataset import Dataset, Observed
from glrsim.likelihood.earlier import recalled_columns
from glrsim.likelihood.series.dynamics import Dynamics, presample_variable, recorded
from glrsim.symbolic.nodes import symbols_in

Columns = dict[sp.Symbol, Floats]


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

    def vary(self, columns: Columns) -> None:
        """New values for the covariates that the dynamics took as `varying`."""
        self.columns |= columns
        if self.moving:
            self.moving.read(self)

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
        (self.scan, self.names), self.ends = _scan(dynamics, is_moving), series.ends
        self.read(series)

    def read(self, series: KnownSeries) -> None:
        self.given = stacked([series.columns[each] for each in self.scan.groups[1]], len(series.rows))

    def __call__(self, values: Floats, gradient: bool) -> tuple[Columns, Columns]:
        """The values, and the parts' tangents."""
        found, tangents = self.scan(values, self.given, self.ends, gradient)
        return dict(zip(self.names, found, strict=True)), dict(zip(self.names, tangents, strict=False))


@lru_cache(maxsize=64)
def _scan(dynamics: Dynamics, is_moving: bool) -> tuple[Scan, list[sp.Symbol]]:
    """With the names of its outputs: any parts, and then the carried values."""
    carried, parts, parameters = (
        dynamics.fixed,
        dynamics.parts if is_moving else {},
        dynamics.model.parameter_symbols,
    )
    if is_moving:  # The columns hold a fixed state before its last move alone, so substeps take it along.
        along = {x: own for x, own in carried.items() if dynamics.repeats and x in dynamics.model.move.moved}
        carried = {**dynamics.moving, **along}
    used = symbols_in(*parts.values(), *(x for own in carried.values() for x in own))
    given, outputs = sorted(used - {*parameters, *carried}, key=str), [*parts.values(), *carried]
    moves = dynamics.substep(carried), dynamics.repeats
    scan = Scan(carried, outputs, parameters, given, dynamics.wrt * is_moving, len(parts), *moves)
    return scan, [*parts, *carried]
