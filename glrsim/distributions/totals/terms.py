"""The terms of a compound's density, Σ P(N = n) f_n(x), where f_n is that of a sum of n sizes."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.family import Family
from glrsim.distributions.law import Law
from glrsim.symbolic.nodes import symbol

VALUE = symbol("[value]")
NEGLIGIBLE = 40.0  # the log of a term's share of the largest, below which no digit changes
MOST_TERMS = 1 << 20  # for one value
_LADDER = np.floor(1.05 ** np.arange(-1, 500))  # up to 4e10


def symbolic(family: Family) -> Law:
    """The law with a symbol for each argument."""
    return Law(family, tuple(symbol(f"[{name}]") for name in family.defaults))


@cache
def log_density_and_slopes(family: Family) -> Callable[..., list[Any]]:
    """Of (arguments, [x]): the log density or mass, and its derivatives in x and in each argument."""
    law = symbolic(family)
    log = law.log_density(VALUE)
    return vectorised([log, *(log.diff(each) for each in (VALUE, *law.arguments))], law.arguments, [VALUE])


@cache
def _support(family: Family) -> Callable[..., list[Any]]:
    law = symbolic(family)
    return vectorised(law.support, law.arguments)


def support_of(family: Family, values: Sequence[float]) -> tuple[float, float]:
    low, high = _support(family)(values)
    return float(low), float(high)


class CountWeights:
    """The law of the count, given that it is at least `least`."""

    def __init__(self, family: Family, values: Sequence[float], least: int) -> None:
        assert family.tails
        self.family, self.values = family, values
        low, self.most = support_of(family, values)
        self.least = max(least, int(low))
        self.log_share, self.share_slopes = 0.0, np.zeros((len(values), 1))
        if least > low:
            logs, slopes = self(np.arange(low, least))
            share = family.tails(np.float64(least - 1), *values)[1]
            self.log_share = float(np.log(share))
            self.share_slopes = -(np.exp(logs) * slopes).sum(1, keepdims=True) / share

    def __call__(self, n: Floats) -> tuple[Floats, Floats]:
        """The log probabilities, and their derivatives in each argument."""
        log, _, *slopes = log_density_and_slopes(self.family)(self.values, [n])
        return log - self.log_share, np.array(np.broadcast_arrays(n, *slopes)[1:]) - self.share_slopes

    @cached_property
    def ladder(self) -> Floats:
        """Where to look for the largest terms: each small count, and then steps of a few percent."""
        return np.unique(np.clip(_LADDER, self.least, self.most))

    @cached_property
    def on_ladder(self) -> Floats:
        return self(self.ladder)[0]

    def span(self, logs: Floats) -> tuple[float, float]:
        """The counts that matter to any row of terms on the ladder, each of which has one peak."""
        matters = np.atleast_2d(logs >= logs.max(-1, keepdims=True) - NEGLIGIBLE).any(0)
        first, last = np.flatnonzero(matters)[[0, -1]]
        return self.ladder[max(first - 1, 0)], self.ladder[min(last + 1, len(self.ladder) - 1)]

    @cached_property
    def table(self) -> tuple[Floats, Floats]:
        """The counts that can occur, and their probabilities."""
        first, last = self.span(self.on_ladder)
        n = np.arange(first, last + 1)
        return n, special.softmax(self(n)[0])
