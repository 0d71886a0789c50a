"""What a filter is told of each row, as symbols."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import sympy as sp

from glrsim.model.expressions import symbol
from glrsim.model.laws.families import FAMILIES
from glrsim.model.laws.law import Law
from glrsim.model.process import Input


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


def uniform(name: str) -> Input:
    return Input(f"[{name}]", Law(FAMILIES["uniform"], (sp.S.Zero, sp.S.One)))
