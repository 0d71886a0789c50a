"""The parts of a cdf's derivative that moving the output along its path does not show."""

from collections.abc import Iterator, Sequence
from itertools import product

import sympy as sp

from glrsim.conditioning.crossings import Crossing, UnsolvedError, crossings, moves_with
from glrsim.conditioning.rule import Coordinates, all_standard
from glrsim.conditioning.weights import Term
from glrsim.distributions.inputs import Input, standardised
from glrsim.errors import NotApplicableError
from glrsim.gradients.rules.frame import is_zero
from glrsim.models.process.observation import Observation
from glrsim.symbolic.switches import Magnitude, Step, Switch, switches, take_side

_BESIDE = sp.Float(1e-11)  # of a root's size: as near to a pole as rounding safely allows


def score_and_crossings(
    observation: Observation, parameter: sp.Symbol, poles: Sequence[sp.Expr] = ()
) -> tuple[sp.Expr, list[Term]]:
    """The score of the counts and the shapes, and the terms for the other jumps that the parameter moves.

    Both weigh indicators 1{level ≤ z}; the score's level is the output. The output has a pole where one of
    `poles`, in standard variables, is 0.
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
        for term in _crossing_terms(output, surface, observation, parameter)
    ]
    for pole in (each for each in poles if moves_with(each, parameter)):
        if any(
            is_zero((pole / surface).diff(x))
            for surface in surfaces
            for x in pole.free_symbols & surface.free_symbols
        ):
            raise NotApplicableError(f"'{parameter}' moves a pole of the output that may lie on a jump")
        terms += _pole_terms(observation, pole, parameter)
    return standardised(sp.Add(*log_densities).diff(parameter), inputs), terms


def _solved(surface: sp.Expr, observation: Observation, parameter: sp.Symbol) -> list[Crossing]:
    inputs = observation.inputs
    counts = [s for each in inputs if not each.law.is_continuous for s in (each.symbol, each.standard)]
    # Where a count sets the slope to zero, the surface is crossed by other inputs alone.
    options = [
        each
        for each in Coordinates([x for x in inputs if x.law.is_continuous], all_standard).variables
        if not surface.diff(each.symbol).has(*counts)
        and not _may_flip(surface, each.symbol, inputs, parameter)
    ]
    try:
        found = [
            each
            for branch in crossings(surface, options, lambda x: moves_with(x, parameter))
            for each in branch
        ]
        if any(each.branch.guards for each in found):  # no pilot here would show a root that lies on a kink
            raise UnsolvedError
    except UnsolvedError:
        raise NotApplicableError(
            f"'{parameter}' moves a jump inside the output that no input can be solved for"
        ) from None
    return found


def _may_flip(surface: sp.Expr, x: sp.Symbol, inputs: Sequence[Input], parameter: sp.Symbol) -> bool:
    """Whether the parameter moves a random factor of the slope through 0, where no root in x shows a jump."""
    factor = sp.factor_terms(surface.diff(x)).as_independent(x, as_Add=False)[0]
    signed = [each.standard for each in inputs if not each.law.standard.support[0] >= 0]
    parts = (each for each in sp.Mul.make_args(factor) if not each.is_nonnegative)
    return any(
        each.has(parameter) and (each.has(*signed) or each.is_Add) and each.has(*(x.standard for x in inputs))
        for each in parts
    )


def _pole_terms(observation: Observation, pole: sp.Expr, parameter: sp.Symbol) -> Iterator[Term]:
    """As for a jump. The output has no value at the pole, so its sides are taken just beside it."""
    for crossing, sign in product(_solved(pole, observation, parameter), (1, -1)):
        x = crossing.pivot.symbol
        nudge = sign * (2 * Step(crossing.slope) - 1) * _BESIDE * (1 + Magnitude(x))
        yield Term(
            crossing.where_crossed(observation.standard_output.xreplace({x: x + nudge}), sp.oo),
            crossing.where_crossed(sign * crossing.rate(parameter)),
        )


def _crossing_terms(
    output: sp.Expr, surface: sp.Expr, observation: Observation, parameter: sp.Symbol
) -> Iterator[Term]:
    """What crosses the surface leaves the output on one side of it, and joins that on the other."""
    for crossing, sign in product(_solved(surface, observation, parameter), (1, -1)):
        side = take_side(output, surface, sign > 0)
        others = (node.surface for node in switches(side, [crossing.pivot.symbol]) if node.jumps)
        if any(sp.simplify(other.xreplace(crossing.at_root)) == 0 for other in others):
            raise NotApplicableError("two jumps of the output coincide, written in different ways")
        if (level := crossing.where_crossed(side, sp.oo)).has(sp.zoo, sp.nan):
            raise NotApplicableError(f"'{parameter}' moves a jump at which the output has no value")
        yield Term(level, crossing.where_crossed(sign * crossing.rate(parameter)))


def require_no_compound(observation: Observation, parameter: sp.Symbol | None) -> None:
    """Raises NotApplicableError with a clause if the parameter is inside one."""
    for each in observation.inputs:
        if each.law.parts and parameter in each.law.free_symbols:
            raise NotApplicableError(f"'{parameter}' is in the compound '{each.name}', which has no density")
