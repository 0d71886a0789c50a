"""The sum of a random number of independent sizes, as one standard variable."""

import hashlib
from collections.abc import Sequence
from functools import cache
from typing import NoReturn

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.family import Family, whole_line
from glrsim.distributions.law import Law
from glrsim.distributions.standard import Standard
from glrsim.errors import NotApplicableError

_BLOCK = 1 << 18  # sizes drawn at once


@cache
def compound_family(count: Family, size: Family) -> Family:
    """The sum is its own standard variable, whose shape is the count's arguments and then the size's."""
    names = (*(f"count {name}" for name in count.defaults), *(f"size {name}" for name in size.defaults))
    cut, symbols = len(count.defaults), sp.symbols(f"a:{len(names)}", real=True)

    def positive(*arguments: sp.Expr) -> dict[str, sp.Expr]:
        parts = {"count": count.positive(*arguments[:cut]), "size": size.positive(*arguments[cut:])}
        return {f"{part} {name}": expr for part, needs in parts.items() for name, expr in needs.items()}

    return Family(
        f"compound {count.name} {size.name}",
        dict.fromkeys(names),
        _random_sum(Law(count, symbols[:cut]), Law(size, symbols[cut:])),
        lambda s, *_: s,
        None,
        whole_line,
        positive,
        shape=names,
        parts=(count, size),
        made_by=(compound_family, (count, size)),
    )


def _random_sum(count: Law, size: Law) -> Standard:
    """It can be drawn, but has no density and no quantile function in closed form.

    `at_score` therefore gives independent draws that the scores seed: they have the right law, and gain
    nothing from Sobol points. The laws' arguments are symbols, for which the shape gives values.
    """
    cut = len(count.arguments)

    def draw(generator: np.random.Generator, n: int, *shape: float) -> Floats:
        counts, sizes = generator.spawn(2)
        return add_sizes(_draw(count, shape[:cut], counts, n), size, shape[cut:], sizes)

    def at_score(score: Floats, *shape: float) -> Floats:
        seed = int.from_bytes(hashlib.sha256(score.tobytes()).digest())
        return draw(np.random.default_rng(seed), score.size, *shape).reshape(score.shape)

    return Standard("C", (-sp.oo, sp.oo), _no_density, draw, at_score, is_continuous=False)


def add_sizes(counts: Floats, size: Law, values: Sequence[float], generator: np.random.Generator) -> Floats:
    """For each count, the sum of that many draws. `values` are those of the law's symbolic arguments."""
    ends = np.cumsum(counts)
    totals, needed = np.zeros(len(counts)), int(ends[-1]) if len(counts) else 0
    for start in range(0, needed, _BLOCK):
        owners = np.searchsorted(ends, np.arange(start, min(start + _BLOCK, needed)), side="right")
        sums = np.bincount(owners - owners[0], _draw(size, values, generator, len(owners)))
        totals[owners[0] : owners[-1] + 1] += sums
    return totals


def _no_density(*_: sp.Expr) -> NoReturn:
    raise NotApplicableError("a compound input has no density in closed form")


def _draw(law: Law, values: Sequence[float], generator: np.random.Generator, n: int) -> Floats:
    shape = vectorised(law.shape, law.arguments)(values)
    standard = sp.Symbol("standard", real=True)
    transform = vectorised([law.transform(standard)], law.arguments, [standard])
    return transform(values, [law.standard.draw(generator, n, *shape)])[0]
