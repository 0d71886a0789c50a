"""The numbers that a filter needs in each row, with their derivatives."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import vectorised
from glrsim.likelihood.series.dynamics import Dynamics
from glrsim.likelihood.series.known import KnownRows
from glrsim.symbolic.nodes import symbols_in


class Duals(NamedTuple):
    """Along the axis W lie a value and, if asked for, its derivative in each free parameter."""

    table: Floats  # (entries, W); a filter overwrites those that vary
    varying: Ints  # the entries that differ between rows
    by_row: Floats  # (varying, W, T)

    def values(self, entry: int) -> Floats:
        """One number, or one for each row."""
        (places,) = np.nonzero(self.varying == entry)
        return self.by_row[places[0], 0] if len(places) else self.table[entry, 0]

    def whole(self) -> Floats:
        """(entries, W, T), or (entries, W, 1) if none varies."""
        if not len(self.varying):
            return self.table[:, :, None]
        entries = np.repeat(self.table[:, :, None], self.by_row.shape[2], 2)
        entries[self.varying] = self.by_row
        return entries


class Coefficients:
    """Expressions of the parameters and the known columns, beside `margins` that say where they are valid."""

    def __init__(self, exprs: Sequence[sp.Expr], margins: Sequence[sp.Expr], dynamics: Dynamics) -> None:
        parameters, used = dynamics.model.parameter_symbols, [symbols_in(each) for each in exprs]
        self.columns = sorted(symbols_in(*exprs, *margins) - set(parameters), key=str)
        self.count, self.free, self.margins = len(exprs), len(dynamics.wrt), len(margins)
        self.varying = np.flatnonzero([bool(own - set(parameters)) for own in used])
        self.forms = []
        for movers in ([], [*enumerate(dynamics.wrt, 1), *((each, each) for each in dynamics.parts)]):
            entries: dict[tuple[int, Any], sp.Expr] = {(k, 0): expr for k, expr in enumerate(exprs)}
            entries |= {
                (k, by): exprs[k].diff(x) for k, own in enumerate(used) for by, x in movers if x in own
            }
            steady = [place for place in entries if place[0] not in self.varying]
            others = [place for place in entries if place[0] in self.varying]
            function = vectorised(
                [*margins, *(entries[x] for x in (*steady, *others))], parameters, self.columns
            )
            lines = [(int(np.searchsorted(self.varying, k)), by) for k, by in others]
            self.forms.append((function, tuple(np.array(steady, dtype=int).reshape(-1, 2).T), lines))

    def __call__(self, known: KnownRows, gradient: bool, rows: Ints | None = None) -> tuple[Duals, Any]:
        """With the least margin, a number or one for each row. `rows` picks some, for what holds no part."""
        function, steady, lines = self.forms[gradient]
        columns = [
            known.columns[each] if rows is None else known.columns[each][rows] for each in self.columns
        ]
        found, width = function(known.values, columns), 1 + gradient * self.free
        table = np.zeros((self.count, width))
        by_row = np.zeros((len(self.varying), width, known.size if rows is None else len(rows)))
        table[steady] = found[self.margins : len(found) - len(lines)]
        for (line, by), value in zip(lines, found[len(found) - len(lines) :], strict=True):
            if isinstance(by, int):
                by_row[line, by] += value
            else:
                by_row[line, 1:] += value * known.tangents[by]
        least: Any = np.inf
        for margin in found[: self.margins]:
            if isinstance(margin, np.ndarray) or isinstance(least, np.ndarray):
                least = np.minimum(least, margin)
            elif not margin >= least and least == least:  # as NumPy has it, NaN stays
                least = float(margin)
        return Duals(table, self.varying, by_row), least


coefficients = lru_cache(maxsize=64)(Coefficients)
