"""What defines a family of distributions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from glrsim.arrays import Floats
from glrsim.distributions.standard import Standard
from glrsim.symbolic.switches import Magnitude, Select

OtherName = tuple[str, Callable[[sp.Expr], sp.Expr]]  # the argument it stands for, and how to convert
IMPOSSIBLE = sp.Float(-1e300)  # the log mass of a value that cannot occur; finite, so that sums stay defined


@dataclass(frozen=True)
class Naming:
    """The other ways in which a config may give a family's arguments."""

    unnamed: int = 3  # how many arguments may go without a name; a bare rate would pass for a scale
    alternatives: Mapping[str, OtherName] = field(default_factory=dict)
    synonyms: Mapping[str, str] = field(default_factory=dict)  # a name: the words for it, between spaces
    # Each takes a whole other set of arguments, by its own parameters' names, and gives the family's.
    forms: tuple[Callable[..., tuple[sp.Expr, ...]], ...] = ()
    ambiguous: Mapping[str, str] = field(default_factory=dict)  # a word: its two meanings


@dataclass(frozen=True, eq=False)
class Family:
    """A transform of a standard variable, increasing if continuous. Functions take the arguments in order.

    The density, the scores, the edge terms and the draws of a chain's clock all follow from these.
    """

    name: str
    defaults: Mapping[str, int | None]  # every argument; None where it must be given
    standard: Standard
    transform: Callable[..., sp.Expr]  # (standard value)
    inverse: Callable[..., sp.Expr] | None  # (value); None if the law has atoms
    support: Callable[..., tuple[sp.Expr, sp.Expr]]
    positive: Callable[..., dict[str, sp.Expr]]  # what must be above zero
    naming: Naming = Naming()
    shape: tuple[str, ...] = ()  # the arguments of the standard variable
    shape_of: Callable[..., tuple[sp.Expr, ...]] | None = None  # in their place, for a blend of them
    whole: tuple[str, ...] = ()  # the arguments that must be whole numbers
    may_be_zero: tuple[str, ...] = ()  # those of `positive` that may reach 0 along a path

    log_density: Callable[..., sp.Expr] | None = None  # (value), where that is simpler than through `inverse`
    edge_powers: tuple[str, ...] = ()  # beside the shape, what sets the density's power at its edge
    fades: bool = False  # at its edge the density dies out faster than any power
    cut_off: tuple[bool, bool] = (False, False)  # whether it is truncated below, and above

    log_mass: Callable[..., sp.Expr] | None = None  # (value), for a law on the whole numbers
    tails: Callable[..., tuple[Floats, Floats]] | None = None  # (k, numbers): a count's P(X ≤ k) and P(X > k)
    tails_at: Callable[..., tuple[sp.Expr, sp.Expr]] | None = None  # (k): the same, inside a `Formula`
    # (a, b), such that P(k) / P(k − 1) = a + b / k for the count less its least value
    recurrence: Callable[..., tuple[sp.Expr, sp.Expr]] | None = None
    sample: Floats | None = None  # the sorted values that it resamples

    unshaped: "Family | None" = None  # the same count, for a shape that is not of the parameters alone
    parts: tuple["Family", ...] = ()  # a compound's count and size
    made_by: tuple[Callable[..., Any], tuple[Any, ...]] | None = None  # a call that gives this very object

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        assert self.made_by
        return self.made_by


def whole_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return -sp.oo, sp.oo


def half_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return sp.S.Zero, sp.oo


def or_zero(expr: sp.Expr) -> sp.Expr:
    """Above zero where `expr` is at least zero."""
    return Select(Magnitude(expr), expr, 1)
