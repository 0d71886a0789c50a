"""Integrates an input out in closed form, where all that matters of it is on which side of a level it is."""

from collections.abc import Callable, Sequence
from functools import partial

import sympy as sp

from glrsim.conditioning.branches import Guard, where
from glrsim.conditioning.roots import denominators, invert
from glrsim.distributions.inputs import Input
from glrsim.distributions.quantiles import KeptRange
from glrsim.distributions.standard import Tails
from glrsim.models.process.observation import OBSERVED
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.symbolic.switches import Magnitude, Select, switches

ENDLESS = sp.Float(1e300)  # beyond it an end is open, and a slope there would be 0 × infinity
_INSIDE = sp.Rational(5, 7)  # of a standard variable; no round number, at which a slope might vanish


def tails(
    value: sp.Expr, of: Input, end: sp.Expr, of_standard: Callable[[sp.Expr], Tails], certain: Tails
) -> Tails:
    """P(value ≤ end) and P(value > end), for a value that is monotone in the input.

    They are on the scale of `of_standard`, on which `certain` holds the probabilities 1 and 0.
    """
    (root,) = invert(value, of) or ()
    inside = [Guard(each.surface.xreplace({OBSERVED: end})) for each in root.guards]
    guards = [Guard(ENDLESS - Magnitude(end)), *inside]
    point = {of.standard: -_INSIDE if of.law.standard.support[1] == 0 else _INSIDE}
    rising, past = value.diff(of.standard).xreplace(point), end - value.xreplace(point)
    own = of_standard(root.value.xreplace({OBSERVED: end}))
    # Without a root, every value of the input leaves the value on one side.
    below, above = (
        where(guards, Select(rising, *own[::way]), Select(past, *certain[::way])) for way in (1, -1)
    )
    return below, above


def log_survival(value: sp.Expr, of: Input, end: sp.Expr) -> sp.Expr:
    """log P(value > end), for an input of `monotone_in`."""
    kept = partial(KeptRange, of.law.standard, of.law.shape)
    certain = (sp.S.Zero, sp.Float(LOG_ZERO))
    return tails(value, of, end, lambda x: (kept(high=x).log_mass, kept(low=x).log_mass), certain)[1]


def monotone_in(value: sp.Expr, others: Sequence[sp.Expr], inputs: Sequence[Input]) -> Input | None:
    """An input that the others lack, that has a cdf, and in which the value only rises or only falls."""
    for each in inputs:
        x, standard = each.standard, each.law.standard
        if not value.has(x) or sp.Tuple(*others).has(x) or not standard.tails_at or switches(value, [x]):
            continue
        poles = [pole for pole in denominators(value, x) if pole != x or 0 not in standard.support]
        if not poles and len(invert(value, each) or ()) == 1:
            return each
    return None


def integrated(
    guards: Sequence[Guard], others: Sequence[sp.Expr], inputs: Sequence[Input]
) -> tuple[sp.Expr, tuple[Guard, ...], tuple[Input, ...]]:
    """The log probability of the guards that have an input to themselves; the rest; and those inputs."""
    log_chance, left, used = sp.S.Zero, [], []
    for k, guard in enumerate(guards):
        rest = [each.surface for each in (*guards[:k], *guards[k + 1 :])]
        if (own := monotone_in(guard.surface, [*others, *rest], inputs)) is None:
            left.append(guard)
            continue
        shift, value = guard.surface.as_independent(own.standard, as_Add=True)
        log_chance += log_survival(value, own, -shift)
        used.append(own)
    return log_chance, tuple(left), tuple(used)
