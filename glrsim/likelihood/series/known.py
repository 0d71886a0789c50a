"""What the data and the parameters determine in each row: a compiled recursion with its derivative."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.data.dataset import Dataset, Observed
from glrsim.derive.recursion import Carried, Dynamics, presample_variable, recorded
from glrsim.model.codegen import scalar_source, vectorised
from glrsim.model.process import symbols_in

_RECURSION = """
@kernel
def recurse(p, x, ends, values, tangents, gradient):
    first = 0
    for last in ends:
        t = np.uint64(first)
        {start}
        for t in range(np.uint64(first), np.uint64(last)):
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
    tangents: Mapping[sp.Symbol, Floats]  # (P, T) for each of the dynamics' parts, if they were asked for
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
            order = data.in_order(0)
            places = np.argsort(order, kind="stable")[rows]
            for each, (of, back) in model.recalled.items():
                own = data.values[of] if isinstance(of, int) else data.covariates[of.name]
                columns[each] = own[order[places - back]]
        if dynamics.fixed:
            columns |= _Recursion(dynamics, False, self)(values, False)[0]
        self.moving = _Recursion(dynamics, True, self) if dynamics.moving or dynamics.parts else None

    def __call__(self, values: Floats, gradient: bool = False) -> KnownRows:
        columns, tangents = self.moving(values, gradient) if self.moving else ({}, {})
        symbols = self.dynamics.model.parameter_symbols
        return KnownRows(symbols, values, self.columns | columns, tangents, len(self.rows))

    def explained(self, covariates: Mapping[str, Floats]) -> Dataset:
        """The rows as independent ones, each counted once."""
        rows = self.data.take(self.rows)
        origin = replace(rows.origin, positions=self.rows)
        return replace(rows, subjects=None, weights=None, covariates=covariates, origin=origin)

    def with_rows_as(self, observed: Observed) -> "KnownSeries":
        """The same states, beside other values that are not truncated."""
        other = copy(self)
        other.data = replace(self.data, observed=observed, window=None)
        return other


class _Recursion:
    def __init__(self, dynamics: Dynamics, is_moving: bool, series: KnownSeries) -> None:
        from glrsim.model.compilation import compiled  # Numba is slow to import

        self.carried, self.parts = (dynamics.moving, dynamics.parts) if is_moving else (dynamics.fixed, {})
        source, given = _source(dynamics, is_moving)
        self.recurse, self.ends, self.free = compiled(source).recurse, series.ends, len(dynamics.wrt)
        self.given = stacked([series.columns[each] for each in given], len(series.rows))

    def __call__(
        self, values: Floats, gradient: bool
    ) -> tuple[dict[sp.Symbol, Floats], dict[sp.Symbol, Floats]]:
        names, size = [*self.parts, *self.carried], self.given.shape[1]
        found, tangents = (
            np.empty((len(names), size)),
            np.empty((len(self.parts), self.free, size * gradient)),
        )
        self.recurse(values, self.given, self.ends, found, tangents, gradient)
        return dict(zip(names, found, strict=True)), dict(
            zip(self.parts, tangents, strict=True)
        ) if gradient else {}


@lru_cache(maxsize=64)
def _source(dynamics: Dynamics, is_moving: bool) -> tuple[str, list[sp.Symbol]]:
    """The kernel, and the columns that it reads.

    Beside s' = h(s; θ) it carries ds'/dθ = ∂h/∂θ + ∂h/∂s · ds/dθ.
    """
    from glrsim.model.compilation import indented

    carried: Mapping[sp.Symbol, Carried] = dynamics.moving if is_moving else dynamics.fixed
    parts, wrt = (list(dynamics.parts.values()), dynamics.wrt) if is_moving else ([], ())
    parameters = dynamics.model.parameter_symbols
    starts, nexts = ([each[k] for each in carried.values()] for k in (0, 1))
    given = sorted(symbols_in(*parts, *starts, *nexts) - {*parameters, *carried}, key=str)
    slopes = {
        (s, by): sp.Dummy(real=True) for s in carried for by in dynamics.parameters_behind(s) if by in wrt
    }
    names = {each: f"p[{i}]" for i, each in enumerate(parameters)}
    names |= {each: f"x[{i}, t]" for i, each in enumerate(given)}
    names |= {each: f"s{i}" for i, each in enumerate([*carried, *slopes.values()])}
    partial = lru_cache(maxsize=None)(sp.diff)

    def total(expr: sp.Expr, by: sp.Symbol) -> sp.Expr:
        through = (partial(expr, s) * slopes[s, by] for s in carried if (s, by) in slopes and expr.has(s))
        return sp.Add(expr.diff(by), *through)

    def assigned(targets: Sequence[sp.Symbol], results: Sequence[str]) -> list[str]:
        """All at once, as one may be handed on to another."""
        return [f"{', '.join(names[each] for each in targets)} = {', '.join(results)}"] * bool(targets)

    start, firsts = scalar_source([*starts, *(carried[s].start.diff(by) for s, by in slopes)], names, "u")
    plain = [*parts, *carried, *nexts]
    tangents = [total(part, by) for part in parts for by in wrt]
    step, results = scalar_source(plain, names, "v")
    lines, both = scalar_source(
        [*plain, *tangents, *(total(carried[s].next, by) for s, by in slopes)], names, "v"
    )
    stored, derived = len(parts) + len(carried), both[len(plain) :]
    places = np.ndindex(len(parts), len(wrt))
    source = _RECURSION.format(
        start=indented([*start, *assigned([*carried, *slopes.values()], firsts)], 2),
        step=indented([*step, *(f"values[{i}, t] = {x}" for i, x in enumerate(results[:stored]))], 3),
        tangent_step=indented(
            [
                *lines[len(step) :],
                *(f"tangents[{i}, {j}, t] = {x}" for (i, j), x in zip(places, derived, strict=False)),
                *assigned(list(slopes.values()), derived[len(tangents) :]),
            ],
            4,
        ),
        hand_on=indented(assigned(list(carried), results[stored:]), 3),
    )
    return source, given
