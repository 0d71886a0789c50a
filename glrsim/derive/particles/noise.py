"""The weight from an output whose noise is its own, so that the row tells nothing else of the step."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.derive.chances import ENDS, Chances
from glrsim.derive.crossings import moves_with
from glrsim.derive.intervals import candidate_slicings
from glrsim.derive.mixtures import output_law
from glrsim.derive.particle_weights import jumping_symbols, log_weight_and_slopes
from glrsim.derive.particles.records import CellSymbols, Recorded, RowKinds
from glrsim.derive.pieces import Scheme
from glrsim.errors import NotApplicableError
from glrsim.model.codegen import hoist
from glrsim.model.laws.law import Law
from glrsim.model.nodes import replaced
from glrsim.model.process import OBSERVED, Input, Observation, symbols_in
from glrsim.model.switches import Select


@dataclass(frozen=True)
class OwnNoise:
    """In terms of the parameters and of `context`: symbols for the parts that the noise does not reach."""

    context: dict[sp.Symbol, sp.Expr]
    log_weight: sp.Expr
    slopes: dict[sp.Symbol, sp.Expr]
    jumping: set[sp.Symbol]
    inputs: tuple[Input, ...]  # its own, of which those that the weight still holds are drawn


def own_noise(
    component: int,
    output: sp.Expr,
    inputs: Sequence[Input],
    parameters: tuple[sp.Symbol, ...],
    wrt: tuple[sp.Symbol, ...],
    kinds: RowKinds,
    pivot: str | None,
) -> OwnNoise | None:
    """None if the weight has no closed form, or the output has atoms beside a density or that move."""
    observation, context = _given_the_rest(component, output, inputs, parameters)
    try:
        found = _ways(observation, kinds.of(component), kinds.truncated[component], wrt, pivot)
    except NotApplicableError:
        return None
    if found is None:
        return None
    scheme, chances = found
    movers, cell = (*wrt, *context), CellSymbols.of(component)
    log_weight, slopes = log_weight_and_slopes(scheme, chances, movers)
    for each in observation.inputs:
        if each.law.free_symbols <= {*parameters, *context}:
            log_weight = if_valid(each.law, log_weight, parameters)
    ends = dict(zip(ENDS, (cell.low, cell.high, cell.window_low, cell.window_high), strict=True))

    def in_row(expr: sp.Expr) -> sp.Expr:
        expr = replaced(expr, {OBSERVED: cell.value, **ends})
        return Select(cell.is_seen, expr, 0) if Recorded.MISSING in kinds.of(component) else expr

    return OwnNoise(
        context,
        in_row(log_weight),
        {name: in_row(slope) for name, slope in zip(movers, slopes, strict=True)},
        jumping_symbols(scheme) | (chances.jumping_symbols if chances else set()),
        observation.inputs,
    )


def if_valid(law: Law, value: sp.Expr, parameters: Sequence[sp.Symbol]) -> sp.Expr:
    """NaN where an argument that differs between particles is invalid. A count's may be at its limit."""
    for x in law.positive.values():
        if not symbols_in(x) <= set(parameters):
            value = Select(-x, sp.nan, value) if law.family.log_mass else Select(x, value, sp.nan)
    return value


def _given_the_rest(
    component: int, output: sp.Expr, inputs: Sequence[Input], parameters: tuple[sp.Symbol, ...]
) -> tuple[Observation, dict[sp.Symbol, sp.Expr]]:
    whole = [output, *(x for each in inputs for x in each.law.arguments)]
    whole, parts = hoist(whole, [each.symbol for each in inputs], f"part {component + 1}.")
    fixed = {name: part for name, part in parts.items() if symbols_in(part) <= set(parameters)}
    rest = (replaced(each, fixed) for each in whole)
    output = next(rest)
    own = tuple(
        Input(each.name, Law(each.law.family, tuple(next(rest) for _ in each.law.arguments)))
        for each in inputs
    )
    context = {name: part for name, part in parts.items() if name not in fixed}
    return Observation(output, own, parameters, tuple(context)), context


def _ways(
    observation: Observation,
    kinds: set[Recorded],
    is_truncated: bool,
    wrt: tuple[sp.Symbol, ...],
    pivot: str | None,
) -> tuple[Scheme, Chances | None] | None:
    scheme, are_points = Scheme(observation, ()), Recorded.INTERVAL not in kinds
    if Recorded.POINT in kinds:
        law = output_law(observation, pivot)
        movers = (*wrt, *observation.context)
        if any(moves_with(atom, each) for atom in (*law.atoms, *law.lattices) for each in movers):
            return None
        if law.schemes and (law.atoms or law.lattices):
            return None
        if law.schemes:
            scheme = min(law.schemes, key=lambda each: len(jumping_symbols(each) & set(movers)))
    if scheme.is_numeric:
        return None
    if scheme.pieces and are_points and not is_truncated:
        return scheme, None
    chances = Chances(candidate_slicings(observation, pivot)[0], are_points, is_truncated)
    is_closed = chances.log_terms is not None and not (is_truncated and chances.slicing.sampled)
    return (scheme, chances) if is_closed else None
