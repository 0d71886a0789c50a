"""An output as an exact mixture over its coins: the inputs that only decide between two alternatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp

from glrsim.conditioning.branches import where
from glrsim.conditioning.pieces import Piece, Scheme
from glrsim.conditioning.plain_pivots import with_plain_pivots
from glrsim.conditioning.risks import outcomes
from glrsim.conditioning.schemes import candidate_schemes, is_discrete, make_scheme
from glrsim.conditioning.tails import integrated
from glrsim.distributions.categories import Category
from glrsim.distributions.inputs import Input
from glrsim.distributions.standard import UNIFORM
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.special import log_chances, log_odds
from glrsim.symbolic.switches import Larger, Smaller, Switch, jump_surfaces, switches, take_side

_MOST_ALTERNATIVES = 16  # each is derived and evaluated apart; further coins are sampled

Fall = tuple[sp.Expr, bool | sp.Expr]  # a surface and whether it is positive, or a category and its value


class Alternative(NamedTuple):
    """The output, in standard variables, after one way for the coins to fall."""

    log_weight: sp.Expr
    output: sp.Expr
    falls: tuple[Fall, ...] = ()

    def after_falls(self, expr: sp.Expr) -> sp.Expr:
        return reduce(lambda so_far, fall: _after(so_far, fall), self.falls, expr)


def _after(expr: sp.Expr, fall: Fall) -> sp.Expr:
    what, how = fall
    expr = take_side(expr, what, how) if isinstance(how, bool) else expr.xreplace({what: how})
    # A fall can make a time infinite, which decides every comparison with it.
    for node in nodes_of(expr, Switch) if expr.has(sp.oo, -sp.oo) else ():
        if (end := sp.Add.make_args(node.surface)[0]) in (sp.oo, -sp.oo):
            expr = take_side(expr, node.surface, end == sp.oo)
    return expr


def alternatives(output: sp.Expr, inputs: Sequence[Input]) -> list[Alternative]:
    """Bernoulli and categorical inputs are coins, as is a uniform one that only meets one threshold."""
    found = [Alternative(sp.S.Zero, output)]
    for each in (each for each in reversed(inputs) if each.law.standard is UNIFORM):
        if len(found) * 2 > _MOST_ALTERNATIVES:
            break
        more = [new for old in found for new in _tossed(old, each.standard)]
        found = more if len(more) <= _MOST_ALTERNATIVES else found
    return found


def _tossed(old: Alternative, u: sp.Symbol) -> list[Alternative]:
    whole = sp.Tuple(old.log_weight, old.output)
    node = next(iter(switches(whole, [u])), None)
    falls = _falls(node, u)
    if not 0 < len(falls) <= _MOST_ALTERNATIVES:
        return [old]
    sides = [_after(whole, fall) for fall in falls]
    if any(side.has(u) for side in sides):
        return [old]
    return [
        Alternative(side[0] + log_chance, side[1], (*old.falls, fall))
        for side, (fall, log_chance) in zip(sides, falls.items(), strict=True)
    ]


def _falls(node: sp.Expr | None, u: sp.Symbol) -> dict[Fall, sp.Expr]:
    """Each with its log probability. There are none unless the node makes a coin of `u`."""
    if isinstance(node, Category) and node.args[0] == u:
        return {(node, value): log_chance for value, log_chance in node.outcomes}
    if not isinstance(node, Switch) or not node.jumps:
        return {}
    if not (slope := node.surface.diff(u)).is_number or slope == 0:
        return {}
    below = -node.surface.xreplace({u: 0}) / slope
    logs = log_chances(Smaller(Larger(below, 0), 1) if log_odds(below) is None else below)
    return {
        (node.surface, positive): log
        for positive, log in zip((True, False), logs if slope < 0 else logs[::-1], strict=True)
        if log is not sp.zoo
    }


@dataclass(frozen=True)
class OutputLaw:
    """Where an output has a density, and where it has probabilities."""

    schemes: tuple[Scheme, ...]  # the ways to get the density; none for a discrete output
    atoms: tuple[sp.Expr, ...]  # values with a probability, which the row and the parameters decide; or NaN
    lattices: tuple[sp.Expr, ...]  # alternatives that are random and discrete


@lru_cache(maxsize=256)
def output_law(observation: Observation, pivot: str | None = None) -> OutputLaw:
    """Raises NotApplicableError if the output is neither discrete nor has a density."""
    inputs, options, discrete = observation.inputs, [], []
    values = [value for value, _ in observation.companions]
    whole = sp.Tuple(sp.Tuple(*observation.standard_outputs), observation.standard_events)
    for log_weight, (outputs, events), _ in alternatives(whole, () if values else inputs):
        for branch in outcomes(outputs, events, inputs):
            *others, output = branch.expr
            known = [each for each in branch.guards if not each.surface.has(*observation.standards)]
            if not values and is_discrete(output, inputs):
                discrete.append(where(known, output, sp.nan))
                continue
            alone = replace(observation, output=output, companions=tuple(zip(values, others, strict=True)))
            guards = branch.guards
            schemes = [make_scheme(alone, pivot, guards)] if pivot else candidate_schemes(alone, guards)
            discrete += [where(known, x.output, sp.nan) for x in schemes[0].pieces if x.pivot is None]
            options.append(
                [[_weighted(x, log_weight, bool(guards)) for x in each.pieces if x.pivot] for each in schemes]
            )
    mixed = (
        [piece for each in options for piece in each[k % len(each)]]
        for k in range(max(map(len, options), default=0))
    )
    every = [with_plain_pivots(Scheme(observation, tuple(pieces))) for pieces in mixed if pieces]
    lattices = tuple(each for each in discrete if each.has(*observation.standards))
    atoms = tuple(dict.fromkeys(each for each in discrete if each not in lattices))
    return OutputLaw(tuple([each for each in every if not each.sampled][:1] or every), atoms, lattices)


def _weighted(piece: Piece, log_weight: sp.Expr, has_rivals: bool) -> Piece:
    """With the other risks integrated out, where each only has to come after the observed time."""
    piece = replace(piece, log_factor=piece.log_factor + log_weight)
    if not has_rivals:
        return piece
    guards = [replace(each, surface=_at_observed(each.surface, piece)) for each in piece.conditions]
    log_chance, left, used = integrated(guards, [piece.output, piece.log_factor], piece.inputs)
    whole = (piece.log_factor, *(each.surface for each in guards))
    steps = tuple(jump_surfaces(whole, [each.standard for each in piece.inputs]))
    return replace(
        piece, conditions=left, log_factor=piece.log_factor + log_chance, integrated=used, steps=steps
    )


def _at_observed(surface: sp.Expr, piece: Piece) -> sp.Expr:
    """With the row's value for the output, so that the rounding of a root cannot move a row across it."""
    terms, standards = set(sp.Add.make_args(surface)), [each.standard for each in piece.inputs]
    for sign in (1, -1):
        if {x for x in sp.Add.make_args(sign * piece.output) if x.has(*standards)} <= terms:
            return surface - sign * (piece.output - OBSERVED)
    return surface
