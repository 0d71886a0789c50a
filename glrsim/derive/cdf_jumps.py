"""The parts of a cdf's derivative that moving the output along its path does not show."""

from collections.abc import Iterator

import sympy as sp

from glrsim.derive.roots import Guard, invert
from glrsim.derive.weights import Term
from glrsim.errors import NotApplicableError
from glrsim.model.process import OBSERVED, Observation, standardised
from glrsim.model.switches import Select, Step, Switch, switches, take_side


def holds(guards: tuple[Guard, ...]) -> sp.Expr:
    """1 where every guard holds, else 0."""
    return sp.Mul(*(1 - Step(-each.surface) if each.closed else Step(each.surface) for each in guards))


def score_and_crossings(observation: Observation, parameter: sp.Symbol) -> tuple[sp.Expr, list[Term]]:
    """The score of the counts and the shapes, and the terms for the other jumps that the parameter moves.

    Both weigh indicators 1{level ≤ z}; the score's level is the output.
    """
    require_no_compound(observation, parameter)
    inputs, parameters = observation.inputs, set(observation.parameters)
    counts = [each for each in inputs if each.law.family.log_mass and each.law.free_symbols <= parameters]
    others = [each for each in inputs if each not in counts]
    log_densities = [each.law.log_density(each.symbol) for each in counts] + [
        each.law.standard_log_density(each.standard) for each in others if not each.law.parts
    ]
    output = standardised(observation.output, others)
    jumps = [node for node in switches(output, [parameter]) if node.jumps]
    if not all(isinstance(node, Switch) for node in jumps):
        raise NotApplicableError(f"'{parameter}' moves the steps of a floor, a ceil or a count")
    surfaces: list[sp.Expr] = []
    for node in jumps:
        if node.surface not in surfaces and -node.surface not in surfaces:
            surfaces.append(node.surface)
    terms = [
        Term(standardised(term.level, counts), standardised(term.weight, counts))
        for surface in surfaces
        for term in _crossings(output, surface, observation, parameter)
    ]
    return standardised(sp.Add(*log_densities).diff(parameter), inputs), terms


def _crossings(
    output: sp.Expr, surface: sp.Expr, observation: Observation, parameter: sp.Symbol
) -> Iterator[Term]:
    """Probability crosses s = 0 at the rate f(x*) ∂s/∂θ / |∂s/∂x|, from the output below to that above."""
    inputs, standards = observation.inputs, observation.standards
    counts = [s for each in inputs if not each.law.is_continuous for s in (each.symbol, each.standard)]
    for pivot in (each for each in inputs if each.law.is_continuous and surface.has(each.standard)):
        x, slope = pivot.standard, surface.diff(pivot.standard)
        # Where a count or a switch sets the slope to zero, the surface is crossed by other inputs alone.
        may_vanish = switches(slope, standards) or slope.has(*counts)
        roots = None if switches(surface, [x]) or may_vanish else invert(surface, pivot)
        if roots is None:
            continue
        rate = sp.exp(pivot.law.standard_log_density(x)) * surface.diff(parameter) / sp.Abs(slope)
        for root in roots:
            at_root = {x: root.value.xreplace({OBSERVED: sp.S.Zero})}
            exists = holds(root.guards).xreplace({OBSERVED: sp.S.Zero})
            for sign in (1, -1):
                side = take_side(output, surface, sign > 0)
                if any(
                    n.jumps and sp.simplify(n.surface.xreplace(at_root)) == 0 for n in switches(side, [x])
                ):
                    raise NotApplicableError("two jumps of the output coincide, written in different ways")
                yield Term(
                    Select(exists, side.xreplace(at_root), sp.oo),
                    Select(exists, sign * rate.xreplace(at_root), 0),
                )
        return
    raise NotApplicableError(f"'{parameter}' moves a jump inside the output that no input can be solved for")


def require_no_compound(observation: Observation, parameter: sp.Symbol | None) -> None:
    for each in observation.inputs:
        if each.law.parts and parameter in each.law.free_symbols:
            raise NotApplicableError(f"'{parameter}' is in the compound '{each.name}', which has no density")
