"""GLR weights for derivatives of a distribution function, to any order (Peng et al. 2020, Section 3.1).

Each derivative of F(z) = E[1{g ≤ z}] is a sum of terms E[1{level ≤ z} weight]. Differentiating in z
gives the density, and differentiating that in a parameter gives the density's derivative.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning import rule
from glrsim.conditioning.rule import Coordinates, Variable, all_native
from glrsim.distributions.inputs import Input, shape_values
from glrsim.distributions.standard import NORMAL
from glrsim.errors import NotApplicableError
from glrsim.models.process.observation import OBSERVED, Observation, spread_of
from glrsim.streams import Stream
from glrsim.symbolic.switches import switches

_CHECK_SCORES = np.linspace(-7.5, 7.5, 601) + 0.0071  # off-centre, so that an odd pole cannot cancel


_CHECK_SAMPLES = 48


_CHECK_TOLERANCE = 2e-3
_STEP_TOLERANCE = 0.015  # for a weight with a step, such as Laplace's, which the rule resolves to about 1%


@dataclass(frozen=True)
class Term:
    """E[1{level ≤ z} weight]."""

    level: sp.Expr
    weight: sp.Expr
    edges: tuple[tuple[str, sp.Expr], ...] = ()  # inputs held at an edge of their support


@dataclass(frozen=True)
class Integration:
    """One integration by parts. It is valid if `transport` and `edges` cancel in expectation."""

    pivot: Input
    slope: sp.Expr
    transport: sp.Expr
    edges: sp.Expr


@dataclass(frozen=True)
class Weights:
    """In the inputs' standard variables."""

    terms: tuple[Term, ...]
    integrations: tuple[Integration, ...]


def derive_weights(
    observation: Observation, pivot: str, derivatives: tuple[sp.Symbol, ...], tilt: bool = False
) -> Weights:
    """F differentiated in each symbol in turn: OBSERVED, a parameter or a context symbol.

    With `tilt`, the pivot is shifted so that its density absorbs an exponential factor of the weight.
    Raises NotApplicableError with a clause that says why not.
    """
    weights = _derive_standard(observation, pivot, derivatives)
    return _tilted(weights, observation, pivot) if tilt else weights


@lru_cache(maxsize=256)
def _derive_standard(observation: Observation, pivot: str, derivatives: tuple[sp.Symbol, ...]) -> Weights:
    def is_native(each: Input, inputs: Sequence[Input]) -> bool:
        return each.law.free_symbols <= set(observation.parameters) and all_native(each, inputs)

    coordinates = Coordinates(observation.inputs, is_native)
    terms = [Term(coordinates.from_inputs(observation.output), sp.S.One)]
    integrations: list[Integration] = []
    for wrt in derivatives:
        terms = [new for term in terms for new in _differentiate(term, wrt, pivot, coordinates, integrations)]
    standard = coordinates.to_standard
    merged: dict[tuple[sp.Expr, tuple[tuple[str, sp.Expr], ...]], sp.Expr] = {}
    for term in terms:
        merged[term.level, term.edges] = merged.get((term.level, term.edges), 0) + term.weight
    tidied = [
        Term(standard(level), rule.tidy(standard(weight)), edges) for (level, edges), weight in merged.items()
    ]
    return Weights(
        tuple(term for term in tidied if term.weight != 0),
        tuple(Integration(i.pivot, *map(standard, (i.slope, i.transport, i.edges))) for i in integrations),
    )


def _differentiate(
    term: Term, wrt: sp.Symbol, preferred: str, coordinates: Coordinates, integrations: list[Integration]
) -> list[Term]:
    free = [each for each in coordinates.variables if each.input.name not in dict(term.edges)]
    symbols = [each.symbol for each in free]
    for node in switches(sp.Tuple(term.level, term.weight), [wrt]):
        if node.jumps and node.surface.has(*symbols):
            raise NotApplicableError(f"'{wrt}' moves a jump inside the output or its weight")
    level = term.level - OBSERVED
    weight = rule.direct_weight(term.weight, free, wrt)
    # A level with nothing random left is a step in z, whose derivative is zero on either side.
    if not level.has(wrt) or (term.edges and not level.has(*symbols)):
        return [replace(term, weight=weight)]
    pivot = _choose_pivot(term, preferred, free)
    flow = term.weight * rule.velocities([level], [pivot], wrt)[0]
    transport, edges = rule.transport_weight(flow, pivot), rule.edge_fluxes(flow, pivot)
    integrations.append(
        Integration(pivot.input, level.diff(pivot.symbol), transport, sp.Add(*(w for _, w in edges)))
    )
    return [
        replace(term, weight=weight + transport),
        *(
            Term(rule.at_edge(term.level, pivot, edge), flux, (*term.edges, (pivot.input.name, edge)))
            for edge, flux in edges
        ),
    ]


def _choose_pivot(term: Term, preferred: str, free: list[Variable]) -> Variable:
    """The pivot asked for. An edge term has used that one up, and takes any other."""
    options = [each for each in free if term.edges or each.input.name == preferred]
    objections = [_objection(term, each, [other.symbol for other in free]) for each in options]
    if None in objections:
        return options[objections.index(None)]
    if term.edges:
        name, edge = term.edges[-1]
        raise NotApplicableError(f"no other input can be the pivot of the edge term at {name} = {edge}")
    raise NotApplicableError(objections[0] or "")


def _objection(term: Term, pivot: Variable, symbols: list[sp.Symbol]) -> str | None:
    name, slope = pivot.input.name, term.level.diff(pivot.symbol)
    if not pivot.input.law.is_continuous:
        return f"'{name}' has no density"
    if switches(term.level, [pivot.symbol]) or any(
        node.jumps for node in switches(term.weight, [pivot.symbol])
    ):
        return f"the output has a kink or a jump in '{name}'"
    if slope == 0 or switches(slope, symbols):
        return f"the output does not always change with '{name}'"
    return None


def _tilted(weights: Weights, observation: Observation, pivot: str) -> Weights:
    """E[1{g(X) ≤ z} w(X)] = E[1{g(X + a) ≤ z} w(X + a) exp(−aX − a²/2)] for a standard normal X.

    Choosing a to cancel the factor exp(aX) of w is the change of variables of Peng et al. (2020), 4.2.2.
    """
    chosen = next(each for each in observation.inputs if each.name == pivot)
    x = chosen.standard
    shift = -rule.tidy(observation.standard_output.diff(x, 2) / observation.standard_output.diff(x))
    if chosen.law.standard is not NORMAL or shift == 0 or shift.has(*observation.standards):
        raise NotApplicableError(
            "change_of_variables needs a normal or lognormal pivot that enters through exp(), and "
            f"'{pivot}' is not one"
        )
    ratio = sp.exp(-shift * x - shift**2 / 2)
    terms = (
        replace(
            term,
            level=term.level.xreplace({x: x + shift}).replace(sp.exp, lambda u: sp.exp(sp.expand(u))),
            weight=sp.powsimp(sp.factor_terms(sp.expand(term.weight.xreplace({x: x + shift}) * ratio))),
        )
        for term in weights.terms
    )
    return replace(weights, terms=tuple(terms))


def check_weights(weights: Weights, observation: Observation, values: Floats, context: Floats) -> None:
    """Check condition A.3 of Peng et al. (2020) at these parameter values, by quadrature along each pivot."""
    inputs = observation.inputs
    shapes = shape_values(inputs, observation.parameters, values)
    scores = Stream(0).generator().standard_normal((len(inputs), _CHECK_SAMPLES, 1))
    mass = np.exp(-(_CHECK_SCORES**2) / 2)
    for step in weights.integrations:
        samples = [
            each.law.standard.at_score(_CHECK_SCORES if each == step.pivot else own, *shape)
            for each, own, shape in zip(inputs, scores, shapes, strict=True)
        ]
        evaluate = vectorised(
            [step.slope, step.transport, step.edges],
            observation.parameters,
            observation.context,
            observation.standards,
        )
        full = np.zeros((1, _CHECK_SAMPLES, len(mass)))
        slope, transport, edges = (
            full + x for x in evaluate(values, spread_of(context)[:, :, None, None], samples)
        )
        name = step.pivot.name
        if not ((slope > 0).all((1, 2)) | (slope < 0).all((1, 2))).all():
            raise NotApplicableError(
                f"the output's slope in '{name}' reaches zero, where the weight is not integrable"
            )
        has_step = any(node.jumps for node in switches(step.transport, [step.pivot.standard]))
        tolerance = _STEP_TOLERANCE if has_step else _CHECK_TOLERANCE
        with np.errstate(all="ignore"):
            size = np.abs(transport) @ mass / mass.sum() + np.abs(edges[..., 0])
            balanced = np.abs(transport @ mass / mass.sum() + edges[..., 0]) <= tolerance * size
        if not (balanced & np.isfinite(size)).all():
            raise NotApplicableError(
                f"the weight is not integrable, or the density of '{name}' does not die out fast "
                "enough at its edge"
            )
