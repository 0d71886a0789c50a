"""A compound's total as an ordinary input, whose density is a node that is computed numerically."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import Computed, vectorised
from glrsim.distributions.compound import add_sizes, compound_family
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.family import Family
from glrsim.distributions.standard import Standard
from glrsim.distributions.totals.lattice import Lattice
from glrsim.distributions.totals.quantiles import QuantileTable, count_quantiles_at
from glrsim.distributions.totals.series import Series, has_series
from glrsim.distributions.totals.sizes import SizeLaw
from glrsim.distributions.totals.terms import MOST_TERMS, CountWeights, symbolic
from glrsim.errors import NotApplicableError

_NAMES = list(FAMILIES)
# Sizes whose densities are smooth within edges that stand still, or uniform.
_ON_LATTICES = (
    "lognormal",
    "weibull",
    "beta",
    "uniform",
    "student_t",
    "logistic",
    "gumbel",
    "inverse_gaussian",
)
_X = 3  # the place of the value among the node's arguments


def has_total(count: Family, size: Family) -> bool:
    """Whether the law of the total can be computed."""
    return (
        count.name in FAMILIES
        and count.recurrence is not None
        and (has_series(size) or size.name in _ON_LATTICES)
    )


def least_count(size: Family) -> int:
    """The total is taken given at least this count, which leaves its law without atoms or inner jumps."""
    if size.log_mass:
        return 0
    return 1 if symbolic(size).support[1] is sp.oo else 2


class TotalLogDensity(Computed):
    """Of (k, the count's family, the size's, x, *arguments): for k > 0, a derivative in x or an argument."""

    refusal = "a compound's density is computed numerically, and has no GLR weights"

    @staticmethod
    def compute(*arguments: Any) -> Floats:
        count, size = (FAMILIES[_NAMES[int(index)]] for index in arguments[:2])
        return _by_shape(count, size, _TotalLaw.log_density, len(arguments) - 1, *arguments[2:])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if self.args[0] != 0:
            raise NotApplicableError(self.refusal)
        return self.func(argindex - _X, *self.args[1:])

    def _sympystr(self, printer: Any) -> str:
        order = f"d{self.args[0]}_" * bool(self.args[0])
        return f"{order}log_compound_density({', '.join(map(printer._print, self.args[_X:]))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        order = rf"\partial_{self.args[0]} " * bool(self.args[0])
        arguments = ", ".join(map(printer._print, self.args[_X:]))
        text = rf"{order}\log f_\mathrm{{compound}}\left({arguments}\right)"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


class _TotalLaw:
    """With numbers for its arguments. It takes values that are sorted and finite."""

    def __init__(self, count: Family, size: Family, shape: tuple[float, ...]) -> None:
        cut = len(count.defaults)
        self.size, self.values = size, shape[cut:]
        self.counts = counts = CountWeights(count, shape[:cut], least_count(size))
        self.method = (
            Series(counts, size, self.values)
            if has_series(size)
            else Lattice(counts, SizeLaw(size, self.values))
        )

    @property
    def is_computable(self) -> bool:
        if not np.isfinite(self.counts.log_share):
            return False
        first, last = self.counts.span(self.counts.on_ladder)
        return last - first < MOST_TERMS and (isinstance(self.method, Series) or self.method.size.is_resolved)

    def log_density(self, x: Floats) -> Floats:
        return self.method.log_density(x)

    def tails(self, x: Floats) -> Floats:
        return self.method.tails(x)

    def at_score(self, score: Floats) -> Floats:
        return count_quantiles_at(self.tails, score) if self.size.log_mass else self._quantiles(score)

    @cached_property
    def _quantiles(self) -> QuantileTable:
        size, (n, weights) = SizeLaw(self.size, self.values), self.counts.table
        count = n @ weights
        spread = None if size.low >= 0 else np.sqrt(count) * (size.spread + abs(size.median))
        return QuantileTable(self.tails, count * size.median, spread)

    def draw(self, generator: np.random.Generator, size: int) -> Floats:
        n, weights = self.counts.table
        return add_sizes(generator.choice(n, size, p=weights), symbolic(self.size), self.values, generator)


@lru_cache(maxsize=8)
def _law(count: Family, size: Family, shape: tuple[float, ...]) -> _TotalLaw | None:
    """None outside the domain of the arguments, or where they are too extreme for floating point."""
    law = symbolic(compound_family(count, size))
    values = tuple(map(np.float64, shape))
    needs = vectorised(law.positive.values(), law.arguments)(values)
    if not (np.isfinite(shape).all() and all(each > 0 for each in needs)):
        return None
    found = _TotalLaw(count, size, values)
    return found if found.is_computable else None


def _by_shape(
    count: Family, size: Family, ask: Callable[[_TotalLaw, Floats], Floats], results: int, x: Any, *shape: Any
) -> Floats:
    """(results, *x.shape), for arguments that broadcast. Equal values are computed once."""
    x, *spread = np.broadcast_arrays(np.asarray(x, dtype=float), *shape)
    if all(np.size(each) == 1 for each in shape):
        shapes, owners = np.array([[np.ravel(each)[0] for each in shape]]), np.zeros(x.shape, dtype=int)
    else:
        shapes, owners = np.unique(np.reshape(spread, (len(shape), -1)).T, axis=0, return_inverse=True)
    found = np.full((results, x.size), np.nan)
    with np.errstate(all="ignore"):
        for index, values in enumerate(shapes):
            which = np.flatnonzero((owners.ravel() == index) & np.isfinite(x.ravel()))
            if law := _law(count, size, tuple(values)):
                distinct, places = np.unique(x.ravel()[which], return_inverse=True)
                found[:, which] = ask(law, distinct)[:, places]
    return found.reshape(results, *x.shape)


def is_total(family: Family) -> bool:
    return family.made_by is not None and family.made_by[0] is total_family


@cache
def total_family(count: Family, size: Family) -> Family:
    """The law of a compound given a count of at least `least_count`. It is its own standard variable."""
    compound, is_count = compound_family(count, size), bool(size.log_mass)
    support = (sp.S.Zero if symbolic(size).support[0].is_nonnegative else -sp.oo, sp.oo)

    def log_density(x: sp.Expr, *shape: sp.Expr) -> sp.Expr:
        return TotalLogDensity(0, _NAMES.index(count.name), _NAMES.index(size.name), x, *shape)

    def tails(x: Floats, *shape: Any) -> tuple[Floats, Floats]:
        below, above = _by_shape(count, size, _TotalLaw.tails, 2, x, *shape)
        return np.where(np.isinf(x), np.greater(x, 0), below), np.where(np.isinf(x), np.less(x, 0), above)

    def at_score(score: Floats, *shape: float) -> Floats:
        with np.errstate(all="ignore"):
            law = _law(count, size, shape)
            return law.at_score(score) if law else np.full(score.shape, np.nan)

    def draw(generator: np.random.Generator, n: int, *shape: float) -> Floats:
        with np.errstate(all="ignore"):
            law = _law(count, size, shape)
            return law.draw(generator, n) if law else np.full(n, np.nan)

    standard = Standard(
        "C",
        support,
        log_density,
        draw,
        at_score,
        is_continuous=not is_count,
        cdf=None if is_count else lambda x, *shape: tails(x, *shape)[0],
        survival=None if is_count else lambda x, *shape: tails(x, *shape)[1],
    )
    return Family(
        compound.name,
        compound.defaults,
        standard,
        lambda s, *_: s,
        None if is_count else lambda x, *_: x,
        lambda *_: support,
        compound.positive,
        shape=compound.shape,
        log_mass=log_density if is_count else None,
        whole=(*(f"count {name}" for name in count.whole), *(f"size {name}" for name in size.whole)),
        tails=tails if is_count else None,
        made_by=(total_family, (count, size)),
    )
