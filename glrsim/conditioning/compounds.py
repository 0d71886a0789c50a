"""Rewrites compounds as inputs with a density or a mass, which a likelihood treats like any other."""

from collections.abc import Sequence

import sympy as sp

from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import Input, user_name
from glrsim.distributions.law import Law
from glrsim.distributions.totals.family import has_total, is_total, least_count, total_family
from glrsim.distributions.totals.series import has_series
from glrsim.distributions.totals.varying import coin
from glrsim.models.process.observation import Observation
from glrsim.symbolic.switches import Select

_SINGLE = "single"


def with_compound_densities(
    outputs: Sequence[sp.Expr], inputs: Sequence[Input]
) -> tuple[tuple[sp.Expr, ...], tuple[Input, ...]]:
    """Outputs with the same law, of inputs among which the only compounds are those with no density."""
    found: list[Input] = []
    change: dict[sp.Symbol, sp.Expr] = {}
    for each in inputs:
        if each.law.parts and has_total(*each.law.family.parts):
            parts, change[each.symbol] = _opened(each)
            found += parts
        else:
            found.append(each.substituted(change))
    return tuple(output.xreplace(change) for output in outputs), tuple(found)


def _opened(compound: Input) -> tuple[list[Input], sp.Expr]:
    """The new inputs, and the compound in terms of them.

    A count of 0 is an atom, and one bounded size has edges, so a bernoulli input sets each of them apart.
    """
    count, size = compound.law.parts
    name, least = compound.name, least_count(size.family)
    total = Input(name, Law(total_family(count.family, size.family), compound.law.arguments))
    if least == 0:
        return [total], total.symbol
    fewest, most = count.support
    log_mass = count.family.log_mass
    assert log_mass
    log_none = log_mass(sp.S.Zero, *count.arguments) if fewest == 0 else -sp.oo
    inputs, value = [total], total.symbol
    if most == 1:
        inputs = [Input(name, size)]
    elif least == 2:
        single = Input(f"{_SINGLE}[{name}]", size)
        one = coin(f"one[{name}]", log_mass(sp.S.One, *count.arguments) - sp.log(1 - sp.exp(log_none)))
        inputs, value = [total, single, one], Select(one.symbol, single.symbol, value)
    if fewest == 0:
        none = coin(f"none[{name}]", log_none)
        inputs, value = [*inputs, none], (1 - none.symbol) * value
    return inputs, value


def why_no_gradient(observation: Observation, parameter: sp.Symbol) -> str | None:
    """What in a rewritten compound keeps a gradient from finding the parameter."""
    for each in observation.inputs:
        law, name = each.law, user_name(each)
        for argument in law.family.whole if is_total(law.family) else ():
            if law.named_arguments[argument].has(parameter):
                return f"it sets '{argument}' of the compound '{name}', which is a whole number"
        if each.name.startswith(f"{_SINGLE}[") and law.name == "uniform":
            has_noise = any(x.law.is_continuous and user_name(x) != name for x in observation.inputs)
            if not has_noise and sp.Tuple(observation.output, *law.arguments).has(parameter):
                return (
                    f"it moves an edge of the uniform sizes of '{name}', and the likelihood jumps whenever "
                    "that edge passes a row"
                )
    return None


def limits_of_densities(observation: Observation) -> str:
    """A sentence to add where rows have no density, if a compound's lattice may be the cause."""
    for each in observation.inputs:
        if is_total(each.law.family) and not has_series(FAMILIES[each.law.name.split()[-1]]):
            return (
                f" The density of the compound '{each.name}' is computed on a lattice, which gives up "
                "far out in a tail, where the density is infinite, and for student_t sizes with df near 1. "
                "With gamma or normal sizes it has no such limits."
            )
    return ""
