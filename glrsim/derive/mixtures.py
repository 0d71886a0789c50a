"""An output as an exact mixture over its coins: the inputs that only decide between two alternatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp

from glrsim.derive.pieces import Scheme
from glrsim.derive.schemes import candidate_schemes, is_discrete, make_scheme
from glrsim.model.laws.standard import UNIFORM
from glrsim.model.process import Input, Observation
from glrsim.model.switches import Larger, Smaller, Switch, switches, take_side

_MOST_COINS = 4  # each doubles the work; any others are sampled


class Alternative(NamedTuple):
    """The output, in standard variables, after one way for the coins to fall."""

    log_weight: sp.Expr
    output: sp.Expr
    falls: tuple[tuple[sp.Expr, bool], ...] = ()  # each coin's surface, and whether it is positive

    def after_falls(self, expr: sp.Expr) -> sp.Expr:
        return reduce(lambda so_far, fall: take_side(so_far, *fall), self.falls, expr)


def alternatives(output: sp.Expr, inputs: Sequence[Input]) -> list[Alternative]:
    """A bernoulli input is a coin, and so is a uniform one that is only compared with one threshold."""
    found = [Alternative(sp.S.Zero, output)]
    for each in [each for each in reversed(inputs) if each.law.standard is UNIFORM][:_MOST_COINS]:
        found = [new for old in found for new in _tossed(old, each.standard)]
    return found


def _tossed(old: Alternative, u: sp.Symbol) -> list[Alternative]:
    whole = sp.Tuple(old.log_weight, old.output)
    node = next(iter(switches(whole, [u])), None)
    if (
        not isinstance(node, Switch)
        or not node.jumps
        or not (slope := node.surface.diff(u)).is_number
        or slope == 0
    ):
        return [old]
    sides = [take_side(whole, node.surface, positive) for positive in (True, False)]
    if any(side.has(u) for side in sides):
        return [old]
    below = Smaller(Larger(-node.surface.xreplace({u: 0}) / slope, 0), 1)
    chances = (below, 1 - below) if slope < 0 else (1 - below, below)
    return [
        Alternative(side[0] + sp.log(p), side[1], (*old.falls, (node.surface, positive)))
        for side, p, positive in zip(sides, chances, (True, False), strict=True)
        if p != 0
    ]


@dataclass(frozen=True)
class OutputLaw:
    """Where an output has a density, and where it has probabilities."""

    schemes: tuple[Scheme, ...]  # the ways to get the density; none for a discrete output
    atoms: tuple[sp.Expr, ...]  # values with a probability, which the row and the parameters decide
    lattices: tuple[sp.Expr, ...]  # alternatives that are random and discrete


@lru_cache(maxsize=256)
def output_law(observation: Observation, pivot: str | None = None) -> OutputLaw:
    """Raises NotApplicableError if the output is neither discrete nor has a density."""
    if observation.companions:
        return OutputLaw(
            (make_scheme(observation, pivot),) if pivot else tuple(candidate_schemes(observation)), (), ()
        )
    inputs, options, discrete = observation.inputs, [], []
    for log_weight, output, _ in alternatives(observation.standard_output, inputs):
        if is_discrete(output, inputs):
            discrete.append(output)
            continue
        alone = replace(observation, output=output)
        schemes = [make_scheme(alone, pivot)] if pivot else candidate_schemes(alone)
        discrete += [piece.output for piece in schemes[0].pieces if piece.pivot is None]
        options.append(
            [[replace(x, log_factor=log_weight) for x in each.pieces if x.pivot] for each in schemes]
        )
    mixed = (
        [piece for each in options for piece in each[k % len(each)]]
        for k in range(max(map(len, options), default=0))
    )
    every = [Scheme(observation, tuple(pieces)) for pieces in mixed if pieces]
    lattices = tuple(each for each in discrete if each.has(*observation.standards))
    atoms = tuple(dict.fromkeys(each for each in discrete if each not in lattices))
    return OutputLaw(tuple([each for each in every if not each.sampled][:1] or every), atoms, lattices)
