"""Rewrites compound inputs as inputs with a density or a mass, which a likelihood can treat like any other."""

from dataclasses import replace

import sympy as sp

from glrsim.derive.schemes import candidate_schemes
from glrsim.model.laws.families import FAMILIES
from glrsim.model.laws.law import Law
from glrsim.model.laws.totals.family import is_total, least_count, total_family
from glrsim.model.process import Input, Observation, user_name
from glrsim.model.switches import Larger, Select

_LEAST_LOG = -700  # of a chance, which would otherwise underflow and pass for an invalid argument
_SINGLE = "single"


def with_compound_densities(observation: Observation) -> Observation:
    """An observation with the same law, in which no input is a compound."""
    inputs: list[Input] = []
    change: dict[sp.Symbol, sp.Expr] = {}
    for each in observation.inputs:
        if each.law.parts:
            parts, change[each.symbol] = _opened(each)
            inputs += parts
        else:
            inputs.append(each.substituted(change))
    if not change:
        return observation
    return replace(
        observation,
        output=observation.output.xreplace(change),
        inputs=tuple(inputs),
        companions=tuple((value, expr.xreplace(change)) for value, expr in observation.companions),
    )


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
        log_one = log_mass(sp.S.One, *count.arguments) - sp.log(1 - sp.exp(log_none))
        several = _unless(f"several[{name}]", log_one)
        inputs, value = [total, single, several], Select(several.symbol, value, single.symbol)
    if fewest == 0:
        some = _unless(f"some[{name}]", log_none)
        inputs, value = [*inputs, some], some.symbol * value
    return inputs, value


def _unless(name: str, log_chance: sp.Expr) -> Input:
    return Input(name, Law(FAMILIES["bernoulli"], (1 - sp.exp(Larger(log_chance, _LEAST_LOG)),)))


def why_no_gradient(observation: Observation, parameter: sp.Symbol) -> str | None:
    """What in a rewritten compound keeps a gradient from finding the parameter."""
    for each in observation.inputs:
        law = each.law
        for argument in law.family.whole if is_total(law.family) else ():
            if law.named_arguments[argument].has(parameter):
                return f"it sets '{argument}' of the compound '{each.name}', which is a whole number"
        if each.name.startswith(f"{_SINGLE}[") and law.name == "uniform":
            for piece in candidate_schemes(observation)[0].pieces:
                is_blurred = any(other.law.is_continuous for other in piece.sampled)
                if piece.pivot == each and not is_blurred and piece.output.has(parameter):
                    return (
                        f"it moves an edge of the uniform sizes of '{user_name(each)}', and the likelihood "
                        "jumps whenever that edge passes a row"
                    )
    return None
