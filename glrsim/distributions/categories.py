"""Laws on a list of values: categories with their weights, and the rows of a data column."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.compile.codegen import Formula
from glrsim.distributions.discrete import count_family
from glrsim.distributions.family import IMPOSSIBLE, Family, or_zero
from glrsim.distributions.law import Law
from glrsim.distributions.standard import UNIFORM, Standard
from glrsim.symbolic.switches import CountQuantile, Magnitude, Select, Step

_TOTAL = "the sum of p"


def picked(x: sp.Expr, values: Sequence[int], results: Sequence[sp.Expr]) -> sp.Expr:
    """The result for the nearest of the sorted values."""
    return _by_halves([x - sp.Rational(a + b, 2) for a, b in pairwise(values)], results)


def _by_halves(surfaces: Sequence[sp.Expr], results: Sequence[sp.Expr]) -> sp.Expr:
    if not surfaces:
        return sp.S(results[0])
    k = len(surfaces) // 2
    return Select(
        surfaces[k],
        _by_halves(surfaces[k + 1 :], results[k + 1 :]),
        _by_halves(surfaces[:k], results[: k + 1]),
    )


class Category(CountQuantile, Formula):
    """Of (u, *weights, *values): the u-quantile."""

    nargs = None  # type: ignore[assignment]
    title = "category"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        u, count = arguments[0], len(arguments) // 2
        *sums, total = accumulate(arguments[1 : count + 1])
        return _by_halves([u * total - each for each in sums], arguments[count + 1 :])

    @property
    def outcomes(self) -> list[tuple[sp.Expr, sp.Expr]]:
        """Each possible value, with its log probability."""
        count = len(self.args) // 2
        weights, values = self.args[1 : count + 1], self.args[count + 1 :]
        total = sp.log(sp.Add(*weights))
        return [(x, sp.log(w) - total) for x, w in zip(values, weights, strict=True) if w != 0]


@cache
def categorical(values: tuple[int, ...]) -> Family:
    """On these sorted whole numbers. Its arguments are weights, which it divides by their sum."""
    names = [f"p[{k + 1}]" for k in range(len(values))]

    def log_mass(x: sp.Expr, *weights: sp.Expr) -> sp.Expr:
        log = picked(x, values, [IMPOSSIBLE if each == 0 else sp.log(each) for each in weights])
        return Select(Magnitude(x - picked(x, values, values)), IMPOSSIBLE, log) - sp.log(sp.Add(*weights))

    def tails_at(k: sp.Expr, *weights: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        pairs, total = list(zip(values, weights, strict=True)), sp.Add(*weights)
        below, above = (
            sp.Add(*(weight * Step(side * (k + sp.S.Half - x)) for x, weight in pairs)) for side in (1, -1)
        )
        return below / total, above / total

    return count_family(
        "categorical",
        dict.fromkeys(names),
        UNIFORM,
        lambda s, *weights: Category(s, *weights, *values),
        None,
        lambda *_: (sp.S(values[0]), sp.S(values[-1])),
        lambda *weights: {**dict(zip(names, map(or_zero, weights), strict=True)), _TOTAL: sp.Add(*weights)},
        log_mass=log_mass,
        tails_at=tails_at,
        made_by=(categorical, (values,)),
    )


def categorical_within(law: Law, below: sp.Expr | None, above: sp.Expr | None) -> Law:
    """With no weight for the values outside the limits."""
    assert law.family.made_by
    weights = []
    for value, weight in zip(law.family.made_by[1][0], law.arguments, strict=True):
        gaps = [side * (limit - value) for side, limit in ((1, below), (-1, above)) if limit is not None]
        weights.append(sp.Mul(weight, *(1 - Step(gap) for gap in gaps)))
    return Law(law.family, tuple(weights))


_RESAMPLED: WeakValueDictionary[bytes, Family] = WeakValueDictionary()


def resampled(values: Floats) -> Family:
    """Each row with the same chance. No parameter is in its law, so its density is never needed."""
    ordered = np.sort(values)
    if (key := ordered.tobytes()) in _RESAMPLED:
        return _RESAMPLED[key]

    def quantile(u: Floats) -> Floats:
        return ordered[np.minimum((u * len(ordered)).astype(int), len(ordered) - 1)]

    support = (sp.Float(ordered[0]), sp.Float(ordered[-1]))
    standard = Standard(
        "R",
        support,
        lambda x: sp.S.Zero,
        lambda generator, size: quantile(generator.random(size)),
        lambda score: quantile(special.ndtr(score)),
        is_continuous=False,
        quantile=quantile,
    )
    _RESAMPLED[key] = family = Family(
        "resample",
        {},
        standard,
        lambda s: s,
        None,
        lambda: support,
        dict,
        sample=ordered,
        made_by=(resampled, (ordered,)),
    )
    return family
