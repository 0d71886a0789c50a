"""What a filter is told of each row: as symbols, and as columns of numbers."""

from dataclasses import dataclass
from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError
from glrsim.likelihood.rows.model import typical_values
from glrsim.models.process.definition import Process
from glrsim.symbolic.nodes import symbol


class Recorded(IntEnum):
    MISSING = 0
    INTERVAL = 1
    POINT = 2


@dataclass(frozen=True)
class RowKinds:
    """All that a derivation needs to know of the data."""

    forms: tuple[tuple[Recorded, ...], ...]  # the distinct ones, with an entry for each output
    truncated: tuple[bool, ...]
    has_exact_start: bool = True  # the rows that the fit takes as given are points

    def of(self, component: int) -> set[Recorded]:
        return {form[component] for form in self.forms}


class CellSymbols(NamedTuple):
    """One output in one row. A uniform u gives the value base + reach u / (1 − is_open u) in its interval."""

    value: sp.Symbol  # of a point
    low: sp.Symbol
    high: sp.Symbol
    window_low: sp.Symbol
    window_high: sp.Symbol
    is_seen: sp.Symbol
    base: sp.Symbol
    reach: sp.Symbol
    is_open: sp.Symbol

    @classmethod
    def of(cls, component: int) -> "CellSymbols":
        return cls(*(symbol(f"[{name} {component + 1}]") for name in cls._fields))

    def inside(self, u: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
        """That value, and the logarithm of its slope in u."""
        rest = 1 - self.is_open * u
        return self.base + self.reach * u / rest, sp.log(self.reach**2) / 2 - 2 * sp.log(rest)


def recalled_ends(name: sp.Symbol) -> tuple[sp.Symbol, sp.Symbol]:
    """Between which a value from an earlier row lies."""
    return symbol(f"low[{name}]"), symbol(f"high[{name}]")


def step_columns(model: Process, data: Dataset) -> Floats:
    """For each row that the fit explains: the number of its form, and then all that the step is `given`."""
    rows = data.in_order(model.given_rows)
    cells = (column for k in range(len(model.outputs)) for column in _cell(data, k))
    given = np.vstack([*cells, data.covariate_table(model.covariates), *_recalled(model, data)])
    return np.vstack([_forms(data, rows)[1], given[:, rows]])


def series_cuts(model: Process, data: Dataset) -> tuple[int, ...]:
    """The places among those rows at which another subject's begin."""
    lengths = [len(run) - model.given_rows for run in data.runs if len(run) > model.given_rows]
    return tuple(accumulate(lengths[:-1]))


def row_kinds(model: Process, data: Dataset) -> RowKinds:
    """Raises InputError if a row that the fit takes as given is not known to lie between two ends."""
    is_exact = True
    for of, back in model.recalled.values():
        if isinstance(of, int) and back <= model.given_rows:
            rows = np.array(
                [run[model.given_rows - back] for run in data.runs if run[model.given_rows :].size]
            )
            widths = (data.observed.high - data.observed.low)[of, rows]
            for row in rows[np.isinf(widths)][:1]:
                raise InputError(
                    "the fit takes this row as given, so it cannot be empty or censored. Leave it out with "
                    "'where', or fix the model's 'initial'.",
                    place=data.place(row),
                )
            is_exact &= not widths.any()
    forms, _ = _forms(data, data.in_order(model.given_rows))
    is_cut = np.isfinite(data.limits.low).any(1) | np.isfinite(data.limits.high).any(1)
    return RowKinds(
        tuple(tuple(map(Recorded, form)) for form in forms.T), tuple(np.ravel(is_cut).tolist()), is_exact
    )


def _forms(data: Dataset, rows: Ints) -> tuple[Ints, Ints]:
    """(outputs, forms): the distinct ways in which these rows were recorded, and each row's number."""
    low, high = observed = data.observed.take(rows)
    forms, numbers = np.unique(1 * ~observed.is_missing + (low == high), axis=1, return_inverse=True)
    return forms, numbers.ravel()


def _cell(data: Dataset, k: int) -> list[Floats]:
    """In the order of `CellSymbols`. An open interval is entered about as far as two rows lie apart."""
    low, high, value = data.observed.low[k], data.observed.high[k], typical_values(data)[k]
    steps = np.diff(value[data.in_order(0)])
    scale = (np.abs(steps[np.isfinite(steps)]).sum() / max(len(steps), 1)) or 1.0
    has_low, is_open = np.isfinite(low), np.isinf(high - low)
    reach = np.where(is_open, np.where(has_low, scale, -scale), high - low)
    window = (end[k] for end in data.limits)
    return [
        value,
        low,
        high,
        *window,
        ~data.observed.is_missing[k],
        np.where(has_low, low, high),
        reach,
        is_open,
    ]


def _recalled(model: Process, data: Dataset) -> list[Floats]:
    """The two ends of each value from an earlier row. Only each subject's first step reads them."""
    order, columns = data.in_order(0), []
    for of, back in model.recalled.values():
        earlier = np.empty_like(order)
        earlier[order] = np.roll(order, back)
        ends = [end[of] for end in data.observed] if isinstance(of, int) else [data.covariates[of.name]] * 2
        columns += [end[earlier] for end in ends]
    return columns
