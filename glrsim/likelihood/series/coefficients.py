"""The numbers that a filter needs in each row, with their derivatives."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.derive.recursion import Dynamics
from glrsim.likelihood.series.known import KnownRows
from glrsim.model.process import symbols_in


class Duals(NamedTuple):
    """Along the axis W lie a value and then its derivative in each free parameter, if those were asked for."""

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
            return self.table[:, :, None].copy()
        entries = np.repeat(self.table[:, :, None], self.by_row.shape[2], 2)
        entries[self.varying] = self.by_row
        return entries


def duals(exprs: Sequence[sp.Expr], dynamics: Dynamics, known: KnownRows, gradient: bool) -> Duals:
    """Of expressions of the parameters and the known columns."""
    varying, slopes = _derived(tuple(exprs), dynamics, gradient)
    width = 1 + gradient * len(dynamics.wrt)
    table, by_row = np.zeros((len(exprs), width)), np.zeros((len(varying), width, known.size))
    targets = [by_row[varying[k]] if k in varying else table[k] for k in range(len(exprs))]
    found = known.evaluate([*exprs, *slopes.values()])
    for target, value in zip(targets, found, strict=False):
        target[0] = value
    with np.errstate(all="ignore"):
        for (k, by), slope in zip(slopes, found[len(exprs) :], strict=True):
            if isinstance(by, int):
                targets[k][1 + by] += slope
            else:
                targets[k][1:] += slope * known.tangents[by]
    return Duals(table, np.array(list(varying), dtype=np.int64), by_row)


@lru_cache(maxsize=64)
def _derived(
    exprs: tuple[sp.Expr, ...], dynamics: Dynamics, gradient: bool
) -> tuple[dict[int, int], dict[tuple[int, int | sp.Symbol], sp.Expr]]:
    """The place of each entry that varies, and the partial derivatives in a parameter's number or a part."""
    used = [symbols_in(each) for each in exprs]
    varying = [k for k, own in enumerate(used) if own - set(dynamics.model.parameter_symbols)]
    movers = [*enumerate(dynamics.wrt), *((each, each) for each in dynamics.parts)] * gradient
    slopes = {(k, by): expr.diff(x) for k, expr in enumerate(exprs) for by, x in movers if x in used[k]}
    return {k: place for place, k in enumerate(varying)}, slopes
