"""A compound whose arguments differ between rows or steps, as its count and the sum given that count."""

import sympy as sp

from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import Input
from glrsim.distributions.law import Law
from glrsim.distributions.totals.series import SUMS, has_series
from glrsim.distributions.truncation import truncated
from glrsim.errors import InputError
from glrsim.symbolic.switches import Larger

_LEAST_LOG = -700  # of a chance, which would otherwise underflow and pass for an invalid argument


def coin(name: str, log_chance: sp.Expr) -> Input:
    return Input(name, Law(FAMILIES["bernoulli"], (sp.exp(Larger(log_chance, _LEAST_LOG)),)))


def count_and_sum(name: str, compound: Law) -> tuple[list[Input], sp.Expr]:
    """With the total in terms of them. A count of 0 is an atom, which a bernoulli input sets apart."""
    count, size = compound.parts
    if not has_series(size.family) or not count.family.log_mass:
        raise InputError(
            f"with {size.name} sizes, the arguments of a compound may depend on parameters only. Use "
            "gamma, exponential or normal sizes, or multiply the total by what varies."
        )
    number = Input(f"count[{name}]", truncated(count, sp.S.One, None))
    family, arguments, shift = SUMS[size.name](number.symbol, *size.arguments)
    total = Input(f"sum[{name}]", Law(FAMILIES[family], arguments))
    if count.support[0] != 0:
        return [number, total], total.symbol + shift
    none = coin(f"none[{name}]", count.family.log_mass(sp.S.Zero, *count.arguments))
    return [none, number, total], (1 - none.symbol) * (total.symbol + shift)
