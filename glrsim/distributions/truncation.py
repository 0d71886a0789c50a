"""Families that are drawn through another one's quantiles: truncated ones, and those whose shape varies."""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeAlias

import sympy as sp

from glrsim.compile.codegen import Formula
from glrsim.distributions.categories import categorical_within, resampled
from glrsim.distributions.discrete import count_family
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.family import IMPOSSIBLE, Family
from glrsim.distributions.law import Law
from glrsim.distributions.quantiles import STEP, KeptRange, central_difference, source_for
from glrsim.distributions.standard import EXPONENTIAL, NEGATIVE_EXPONENTIAL, NORMAL, UNIFORM
from glrsim.errors import InputError
from glrsim.symbolic.special import LogNormalCdf, NormalCdf
from glrsim.symbolic.switches import CountWithin, Floor, Larger, Select, Smaller

Limit: TypeAlias = sp.Expr | None

_ENDS = ("below", "above")
_KEPT = "the range that is kept"
_TINY, _BELOW_ONE = sp.Float(1e-300), sp.Float(1 - 2.0**-53)
_ENDLESS = sp.Float(1e300)
_NAMES = list(FAMILIES)


def truncated(law: Law, below: Limit, above: Limit) -> Law:
    """The law of a value, given that it is at least `below` and at most `above`."""
    if law.parts:
        raise InputError(
            "a compound's total cannot be truncated. Truncate its count or its size, or use 'data.truncated'."
        )
    if any(law.family.cut_off):
        assert law.family.made_by
        base = law.family.made_by[1][0]
        own, low, high = _split(base, law.family.cut_off, law.arguments)
        return truncated(Law(base, own), _tighter(Larger, low, below), _tighter(Smaller, high, above))
    if law.family.sample is not None:
        return _sample_within(law.family.sample, below, above)
    if law.name == "categorical":
        return categorical_within(law, below, above)
    # A limit that cuts nothing off would only be a pole in the formulas.
    limits = [
        None if limit is None or (side * (limit - edge)).is_extended_nonnegative else limit
        for side, limit, edge in zip((-1, 1), (below, above), law.support, strict=True)
    ]
    if limits == [None, None]:
        return law
    make = through_quantiles if law.is_continuous else _count_within
    family = make(law.family, *(each is not None for each in limits))
    return Law(family, (*law.arguments, *(each for each in limits if each is not None)))


def _tighter(pick: type[sp.Function], one: Limit, other: Limit) -> Limit:
    return other if one is None else one if other is None else pick(one, other)


def _split(
    base: Family, cut_off: Sequence[bool], arguments: Sequence[Any]
) -> tuple[tuple[Any, ...], Any, Any]:
    """The base's arguments, and each limit or None."""
    limits = iter(arguments[len(base.defaults) :])
    below, above = (next(limits) if is_cut else None for is_cut in cut_off)
    return tuple(arguments[: len(base.defaults)]), below, above


def _basics(base: Family, cut_off: tuple[bool, bool]) -> tuple[str, dict[str, Any], Any, Any]:
    """The name, the arguments, the support and what must be positive."""

    def support(*arguments: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        own, below, above = _split(base, cut_off, arguments)
        if base.log_mass:
            below, above = (
                None if x is None else way * Floor(way * x) for way, x in ((-1, below), (1, above))
            )
        low, high = base.support(*own)
        return _tighter(Larger, low, below), _tighter(Smaller, high, above)

    def positive(*arguments: sp.Expr) -> dict[str, sp.Expr]:
        low, high = support(*arguments)
        has_width = any(cut_off) and not (low.is_infinite or high.is_infinite)
        width = (high - low + int(bool(base.log_mass))).xreplace({sp.oo: _ENDLESS, -sp.oo: -_ENDLESS})
        return base.positive(*arguments[: len(base.defaults)]) | ({_KEPT: width} if has_width else {})

    ends = {name: None for name, is_cut in zip(_ENDS, cut_off, strict=True) if is_cut}
    return "truncated " * any(cut_off) + base.name, {**base.defaults, **ends}, support, positive


@cache
def through_quantiles(base: Family, below: bool, above: bool) -> Family:
    """A continuous law whose standard variable has no shape. Its limits follow the base's arguments."""
    cut, inverse = len(base.defaults), base.inverse
    assert inverse

    def window(*arguments: sp.Expr) -> KeptRange:
        own, *limits = _split(base, (below, above), arguments)
        low, high = (None if x is None else inverse(_inside(x, *base.support(*own)), *own) for x in limits)
        return KeptRange(base.standard, Law(base, own).shape, low, high)

    name, defaults, support, positive = _basics(base, (below, above))
    return Family(
        name,
        defaults,
        source_for(base.standard, below, above),
        lambda s, *arguments: base.transform(window(*arguments).drawn(s), *arguments[:cut]),
        lambda x, *arguments: window(*arguments).position(inverse(x, *arguments[:cut])),
        support,
        positive,
        log_density=lambda x, *arguments: (
            Law(base, arguments[:cut]).log_density(x) - window(*arguments).log_mass
        ),
        edge_powers=(*base.shape, *base.edge_powers),
        fades=base.fades,
        cut_off=(below, above),
        made_by=(through_quantiles, (base, below, above)),
    )


def _inside(limit: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """A limit outside the support counts as its edge, or just inside one at which the density has a pole."""
    if not low.has(-sp.oo):
        limit = Larger(limit, _TINY if low == 0 else low)
    return limit if high.has(sp.oo) else Smaller(limit, _BELOW_ONE if high == 1 else high)


class _LogShare(Formula):
    """Of (a count's place among the families, low, high, *arguments): log P(low ≤ count ≤ high)."""

    title, labels = "log_mass", 1

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        index, low, high, *own = arguments
        family = FAMILIES[_NAMES[index]]
        return sp.log(_between(family, low, high, own))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        family, x = FAMILIES[_NAMES[int(self.args[0])]], self.args[argindex - 1]
        name = ("", *_ENDS, *family.defaults)[argindex - 1]
        if name in (*_ENDS, *family.whole):
            return sp.S.Zero
        return central_difference(self, argindex - 1, STEP * (x * (1 - x) if name == "p" else x))


def _between(family: Family, low: sp.Expr, high: sp.Expr, own: Sequence[sp.Expr]) -> sp.Expr:
    """P(low ≤ count ≤ high), from the two smaller tails."""
    assert family.tails_at
    is_cut, is_bounded = low - family.support(*own)[0], _ENDLESS - high
    below, above = (
        Select(is_cut, *x) for x in zip(family.tails_at(Larger(low - 1, 0), *own), (0, 1), strict=True)
    )
    last = Select(is_bounded, Larger(high, 0), 0)
    up_to, beyond = (Select(is_bounded, *x) for x in zip(family.tails_at(last, *own), (1, 0), strict=True))
    return Select(low - high, 0, Select(above - up_to, up_to - below, above - beyond))


@cache
def _count_within(base: Family, below: bool, above: bool) -> Family:
    name, defaults, support, positive = _basics(base, (below, above))
    cut, recurrence, own_mass = len(base.defaults), base.recurrence, (base.unshaped or base).log_mass
    assert recurrence and own_mass

    def ends(*arguments: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        low, high = support(*arguments)
        return low, _ENDLESS if high == sp.oo else high

    def transform(s: sp.Expr, *arguments: sp.Expr) -> sp.Expr:
        least = base.support(*arguments[:cut])[0]
        return least + CountWithin(s, *recurrence(*arguments[:cut]), *(x - least for x in ends(*arguments)))

    def log_mass(x: sp.Expr, *arguments: sp.Expr) -> sp.Expr:
        (low, high), own = ends(*arguments), arguments[:cut]
        log = own_mass(x, *own) - _LogShare(_NAMES.index(base.name), low, high, *own)
        log = Select(x - low + sp.S.Half, log, IMPOSSIBLE)
        return log if high == _ENDLESS else Select(high - x + sp.S.Half, log, IMPOSSIBLE)

    def tails_at(k: sp.Expr, *arguments: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        (low, high), own = ends(*arguments), arguments[:cut]
        parts = _between(base, low, Smaller(k, high), own), _between(base, Larger(k + 1, low), high, own)
        return parts[0] / sum(parts), parts[1] / sum(parts)

    return count_family(
        name,
        defaults,
        UNIFORM,
        transform,
        None,
        support,
        positive,
        whole=(*base.whole, *(each for each in _ENDS if each in defaults)),
        cut_off=(below, above),
        log_mass=log_mass,
        tails_at=tails_at,
        made_by=(_count_within, (base, below, above)),
    )


def _sample_within(values: Any, below: Limit, above: Limit) -> Law:
    if not all(each is None or each.is_number for each in (below, above)):
        raise InputError("the limits of a resampled column must be numbers.")
    low, high = float(-sp.oo if below is None else below), float(sp.oo if above is None else above)
    if not (kept := (values >= low) & (values <= high)).any():
        raise InputError(f"the column has no value from {low:g} to {high:g}. Widen the limits.")
    return Law(resampled(values[kept]), ())


def at_normal_score(law: Law, score: sp.Expr) -> sp.Expr:
    """A continuous law's quantile at Φ(score), which can be differentiated."""
    sources = {
        NORMAL: score,
        UNIFORM: NormalCdf(score),
        EXPONENTIAL: -LogNormalCdf(-score),
        NEGATIVE_EXPONENTIAL: LogNormalCdf(score),
    }
    if law.standard not in sources:
        law = Law(through_quantiles(law.family, False, False), law.arguments)
    return law.transform(sources[law.standard])
