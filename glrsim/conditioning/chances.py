"""A particle's probability of a count or an interval as one expression, where the pivot's law has one."""

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from glrsim.conditioning.branches import Guard, where
from glrsim.conditioning.intervals import CUT, HIGH, LOW, Slice, Slicing
from glrsim.conditioning.tails import tails
from glrsim.distributions.standard import EXPONENTIAL, NORMAL
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.special import NormalCdf
from glrsim.symbolic.switches import Floor, Select

WINDOW = (symbol("[window low]"), symbol("[window high]"))
_TAILS = {
    NORMAL: lambda x: (NormalCdf(x), NormalCdf(-x)),
    EXPONENTIAL: lambda x: (1 - sp.exp(-x), sp.exp(-x)),
}


@dataclass(frozen=True)
class Chances:
    """The probabilities that a filter needs beside any density."""

    slicing: Slicing
    are_points: bool  # every row is exact or missing
    is_truncated: bool

    @cached_property
    def log_terms(self) -> list[sp.Expr] | None:
        """The logarithms of what adds up to P(LOW ≤ output ≤ HIGH). None if one has no closed form."""
        found = [self._log_term(each) for each in self.slicing.slices]
        return None if any(each is None for each in found) else found

    @property
    def jumping_symbols(self) -> set[sp.Symbol]:
        counts = (
            x for each in self.slicing.sampled if not each.law.standard.is_continuous for x in each.law.shape
        )
        return sp.Tuple(*counts, *(step for each in self.slicing.slices for step in each.steps)).free_symbols

    def _log_term(self, own: Slice) -> sp.Expr | None:
        if own.summed:
            return None
        if own.pivot is None:
            return where(
                [Guard(own.output - LOW, True), Guard(HIGH - own.output, True)], own.log_weight, LOG_ZERO
            )
        law = own.pivot.law
        if own.is_count:
            if own.output != Floor(CUT) or not self.are_points or self.is_truncated:
                return None
            edges = (
                Floor(LOW) - LOW,
                LOW - law.support[0],
                *[law.support[1] - LOW] * (law.support[1] != sp.oo),
            )
            return where(
                [Guard(each, True) for each in edges], own.log_weight + law.log_density(LOW), LOG_ZERO
            )
        is_monotone = len(own.cuts) == 2 and all(
            cut.surface == own.output and len(cut.roots or ()) == 1 for cut in own.cuts
        )
        if not is_monotone or law.standard not in _TAILS:
            return None
        value = own.output.xreplace({CUT: own.pivot.standard})
        (below, above), (up_to, beyond) = (
            tails(value, own.pivot, end, _TAILS[law.standard], (sp.S.One, sp.S.Zero)) for end in (LOW, HIGH)
        )
        chance = Select(above - up_to, up_to - below, above - beyond)  # of the smaller two, for their digits
        return Select(chance, own.log_weight + sp.log(chance), LOG_ZERO)
