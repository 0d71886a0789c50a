"""A particle's weight from an output whose noise is its own, and the places where that weight jumps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import Computed, hoist
from glrsim.conditioning.branches import Guard, where
from glrsim.conditioning.chances import WINDOW, Chances
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.intervals import HIGH, LOW, candidate_slicings
from glrsim.conditioning.mixtures import output_law
from glrsim.conditioning.pieces import Piece, Scheme
from glrsim.conditioning.rule import tidy
from glrsim.conditioning.schemes import candidate_schemes, is_discrete
from glrsim.distributions.inputs import Input, shape_log_density
from glrsim.distributions.law import Law
from glrsim.errors import NotApplicableError
from glrsim.likelihood.particle.records import CellSymbols, Recorded
from glrsim.likelihood.particle.state import ParticleState
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.symbolic.nodes import replaced, symbol, symbols_in
from glrsim.symbolic.switches import Larger, Magnitude, Select, jump_surfaces


def log_weight_and_slopes(
    scheme: Scheme, chances: Chances | None, wrt: Sequence[sp.Symbol]
) -> tuple[sp.Expr, list[sp.Expr]]:
    """Given the inputs that are sampled: the density of an exact row, and else the probability."""

    def of_interval(chances: Chances, ends: Sequence[sp.Symbol]) -> list[sp.Expr]:
        terms = [each.xreplace(dict(zip((LOW, HIGH), ends, strict=True))) for each in chances.log_terms or ()]
        shapes = shape_log_density(chances.slicing.sampled)
        return _log_sum([(term, [(term + shapes).diff(each) for each in wrt]) for term in terms])

    found = _log_sum(list(_terms(scheme, wrt))) if scheme.pieces else []
    if chances and not (found and chances.are_points):
        others = of_interval(chances, (LOW, HIGH))
        found = [Select(HIGH - LOW, *pair) for pair in zip(others, found, strict=True)] if found else others
    if chances and chances.is_truncated:
        whole = of_interval(chances, WINDOW)
        found = [Select(found[0] - LOG_ZERO, x - y, x) for x, y in zip(found, whole, strict=True)]
    return found[0], found[1:]


def _log_sum(terms: Sequence[tuple[sp.Expr, list[sp.Expr]]]) -> list[sp.Expr]:
    """From each term's logarithm and slopes, the same of their sum."""
    if len(terms) == 1:
        total, slopes = terms[0]
    else:
        top = reduce(Larger, (log for log, _ in terms))
        total = top + sp.log(sp.Add(*(sp.exp(log - top) for log, _ in terms)))
        slopes = [
            sp.Add(*(Select(log - LOG_ZERO, sp.exp(log - total) * own[k], 0) for log, own in terms))
            for k in range(len(terms[0][1]))
        ]
    return [total, *slopes]


def _terms(scheme: Scheme, wrt: Sequence[sp.Symbol]) -> Iterator[tuple[sp.Expr, list[sp.Expr]]]:
    off_atoms = [_off_atom(piece) for piece in scheme.pieces if piece.pivot is None]
    for piece in scheme.pieces:
        if piece.pivot is None:
            on_atom = Guard(-_off_atom(piece).surface, closed=True)
            slopes = [shape_log_density(piece.sampled).diff(each) for each in wrt]
            yield where([on_atom, *piece.conditions], sp.S.Zero, LOG_ZERO), slopes
            continue
        for root in piece.roots or ():
            at_root = {piece.pivot.standard: root.value}
            conditions = [each.at(at_root) for each in piece.conditions]
            yield (
                where(
                    [*off_atoms, *root.guards, *conditions], piece.log_density().xreplace(at_root), LOG_ZERO
                ),
                [piece.score(each).xreplace(at_root) for each in wrt],
            )


def _off_atom(piece: Piece) -> Guard:
    return Guard(Magnitude(OBSERVED - piece.output) - 1e-12 * Magnitude(piece.output))


def jumping_symbols(scheme: Scheme) -> set[sp.Symbol]:
    """Those in which a particle's weight may jump. A doubt counts as a yes."""
    surfaces = jump_surfaces(piece.output for piece in scheme.pieces)
    for piece in scheme.pieces:
        conditions = [each.surface for each in piece.conditions]
        if piece.pivot and piece.roots is not None:
            x = piece.pivot.standard
            surfaces += [tidy(each.xreplace({x: root.value})) for each in conditions for root in piece.roots]
            surfaces += [g.edge for root in piece.roots for g in root.guards if not g.fades]
            continue
        surfaces += conditions
        if piece.pivot:
            has_edge = any(edge.is_finite for edge in piece.pivot.law.standard.support)
            if has_edge or any(each.has(piece.pivot.standard) for each in conditions):
                surfaces.append(piece.output)  # all of it moves the root
    if scheme.is_numeric:
        surfaces += [shape for each in scheme.sampled for shape in each.law.shape]
    return sp.Tuple(*surfaces).free_symbols


class ExternalWeight(Computed):
    """Of (k, weigher, *context): the log weight or, for k > 0, a slope. The filter supplies the weigher."""

    refusal = "the weight has no closed form"

    @staticmethod
    def compute(*arguments: Any) -> Floats:
        return arguments[0](*arguments[1:])


@dataclass(frozen=True)
class OwnNoise:
    """In terms of the parameters and of `context`: symbols for the parts that the noise does not reach."""

    component: int
    observation: Observation  # of its inputs, those that the weight still holds are drawn
    context: dict[sp.Symbol, sp.Expr]
    scheme: Scheme  # for exact rows; it has no pieces for a count
    chances: Chances | None  # for counts, intervals and windows
    log_weight: sp.Expr
    slopes: dict[sp.Symbol, sp.Expr]
    weigher: sp.Symbol | None  # stands for the function that gives the weight, where no formula does
    pivots: tuple[str, ...]  # that could each be solved for

    @cached_property
    def jumping(self) -> set[sp.Symbol]:
        return jumping_symbols(self.scheme) | (self.chances.jumping_symbols if self.chances else set())


def own_noise(
    space: ParticleState,
    component: int,
    output: sp.Expr,
    inputs: Sequence[Input],
    wrt: tuple[sp.Symbol, ...],
    pivot: str | None,
    is_external: bool,
) -> OwnNoise | None:
    """None where the row is better solved for an input, as on an atom beside a density."""
    kinds, parameters, cell = space.kinds, space.parameters, CellSymbols.of(component)
    observation, context = _given_the_rest(component, output, inputs, parameters)
    try:
        found = _ways(observation, kinds.of(component), kinds.truncated[component], wrt, pivot)
    except NotApplicableError:
        return None
    if found is None:
        return None
    schemes, chances = found
    scheme = schemes[0]
    still = {*space.given, *parameters} - set(wrt)
    used = symbols_in(
        observation.standard_output, *(x for each in observation.inputs for x in each.law.arguments)
    )
    movers = [x for x in wrt if x in used] + [x for x in context if wrt and symbols_in(context[x]) - still]
    weigher = None
    if is_external or scheme.is_numeric or (chances and chances.log_terms is None):
        weigher = symbol(f"[weigher {component + 1}]")
        log_weight, *slopes = (ExternalWeight(k, weigher, *context) for k in range(1 + len(movers)))
    else:
        log_weight, slopes = log_weight_and_slopes(scheme, chances, movers)
    for each in observation.inputs:
        if each.law.free_symbols <= {*parameters, *context}:
            log_weight = if_valid(each.law, log_weight, parameters)
    ends = dict(zip((LOW, HIGH, *WINDOW), cell[1:5], strict=True))

    def in_row(expr: sp.Expr) -> sp.Expr:
        expr = replaced(expr, {OBSERVED: cell.value, **ends})
        return Select(cell.is_seen, expr, 0) if Recorded.MISSING in kinds.of(component) else expr

    pivots = tuple(dict.fromkeys(each.pivots[0] for each in schemes if len(each.pivots) == 1))
    by_mover = dict(zip(movers, map(in_row, slopes), strict=True))
    return OwnNoise(
        component, observation, context, scheme, chances, in_row(log_weight), by_mover, weigher, pivots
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
) -> tuple[list[Scheme], Chances | None] | None:
    """The schemes come smoothest first."""
    schemes, are_points = [Scheme(observation, ())], Recorded.INTERVAL not in kinds
    if Recorded.POINT in kinds:
        law, movers = output_law(observation, pivot), {*wrt, *observation.context}
        if any(moves_with(atom, each) for atom in (*law.atoms, *law.lattices) for each in movers):
            return None
        if law.schemes and (law.lattices or (law.atoms and not is_truncated)):
            return None
        dense = candidate_schemes(observation) if law.schemes and law.atoms else law.schemes
        schemes = sorted(dense, key=lambda each: len(jumping_symbols(each) & movers)) or schemes
    if schemes[0].pieces and are_points and not is_truncated:
        return schemes, None
    chances = Chances(slicing := candidate_slicings(observation, pivot)[0], are_points, is_truncated)
    has_roots = all(cut.roots is not None for each in slicing.slices for cut in each.cuts)
    is_smooth = not is_discrete(observation.standard_output, observation.inputs)
    if slicing.sampled if is_truncated else chances.log_terms is None and has_roots and is_smooth:
        return None
    return schemes, chances
