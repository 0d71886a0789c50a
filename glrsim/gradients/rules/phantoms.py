"""Follows both sides of a jump on which later steps depend.

Probability that flows across such a jump is worth the difference between the rewards of two phantom paths,
which start on either side of it and then share the real path's random numbers. Every step may fork, but only
one pair is kept: drawn in proportion to the flows, and given their total. That keeps the estimate unbiased
and its cost linear in the horizon.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import sympy as sp

from glrsim.conditioning.crossings import moves_with
from glrsim.distributions.inputs import standardised, uniform_input
from glrsim.gradients.rules.frame import jumps
from glrsim.models.process.path import ALIVE, Stage, StagedPath
from glrsim.symbolic.nodes import nodes_of, replaced, symbol
from glrsim.symbolic.switches import Magnitude, Select, Step, Switch

LOT = uniform_input("lot")  # picks the pair to keep

Values = tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Fork:
    """The flow across a jump, and the new carried values on its two sides."""

    flow: sp.Expr
    above: Values
    below: Values


class Phantoms:
    """All expressions are in standard variables."""

    def __init__(self, path: StagedPath, wrt: sp.Symbol) -> None:
        self.path, self.weight = path, symbol(f"flow[{wrt}]")
        self.sides = [
            {each: symbol(f"{side}[{each},{wrt}]") for each in path.carried} for side in ("above", "below")
        ]
        self.memory = (self.weight, *self.sides[0].values(), *self.sides[1].values())

    @property
    def pending(self) -> sp.Expr:
        """Positive until both sides have stopped."""
        return Select(Magnitude(self.weight), sp.Add(*(side.get(ALIVE, 0) for side in self.sides)), 0)

    def gain(self, stage: Stage) -> sp.Expr:
        reward = standardised(stage.while_alive(stage.reward), stage.inputs)
        above, below = (replaced(reward, side) for side in self.sides)
        return Select(Magnitude(self.weight), self.weight * (above - below), 0)

    def updates(self, stage: Stage, forks: Sequence[Fork]) -> Values:
        moves = [standardised(move, stage.inputs) for move in stage.moves]
        kept = Fork(self.weight, *(tuple(replaced(move, side) for move in moves) for side in self.sides))
        options = [Fork(x.flow, self._cleared(x.above), self._cleared(x.below)) for x in (*forks, kept)]
        bounds = list(accumulate(map(_worth, options)))
        outcomes = [((2 * Step(each.flow) - 1) * bounds[-1], *each.above, *each.below) for each in options]
        chosen = outcomes[-1]
        for bound, outcome in reversed(list(zip(bounds, outcomes, strict=True))[:-1]):
            is_drawn = bound - LOT.standard * bounds[-1]
            chosen = tuple(Select(is_drawn, new, other) for new, other in zip(outcome, chosen, strict=True))
        return chosen

    def _cleared(self, values: Values) -> Values:
        """A side that has stopped forgets its values, so that two such sides are equal."""
        named = dict(zip(self.path.carried, values, strict=True))
        alive, kept = named.get(ALIVE, sp.S.One), (ALIVE, *self.path.lasting)
        return tuple(x if each in kept else Select(alive, x, 0) for each, x in named.items())


def _worth(fork: Fork) -> sp.Expr:
    """Sides that are equal stay equal, and are worth nothing."""
    distance = sp.Add(*(Magnitude(a - b) for a, b in zip(fork.above, fork.below, strict=True)))
    return Select(Magnitude(fork.flow), Magnitude(fork.flow) * Step(distance), 0)


def ready_for_pivots(path: StagedPath) -> StagedPath:
    """An equal path on which the jumps that later steps depend on can be solved for an input.

    A test of carried values alone, such as `stock < s`, has no input to solve for. It is made a step earlier,
    where the inputs that decide it are drawn, and its outcome is carried as a flag.
    """
    known = {*path.carried, *path.parameters}

    def is_decided_earlier(surface: sp.Expr) -> bool:
        return surface.free_symbols <= known and any(
            moves_with(surface.xreplace(dict(zip(path.carried, stage.moves, strict=True))), each.symbol)
            for stage in path.stages[:-1]
            for each in stage.inputs
        )

    whole = [x for stage in path.stages for x in (stage.reward, *stage.moves)]
    surfaces = {sign * jump.surface for jump in jumps(*whole) for sign in (1, -1)}
    tests = dict.fromkeys(
        node.surface
        for node in nodes_of(sp.Tuple(*whole), Switch)
        if node.jumps and node.surface in surfaces and is_decided_earlier(node.surface)
    )
    earlier = sum(each.name.startswith("[flag ") for each in path.carried)
    flags = {surface: symbol(f"[flag {index}]") for index, surface in enumerate(tests, earlier + 1)}

    def flagged(expr: sp.Expr) -> sp.Expr:
        nodes = [node for node in nodes_of(expr, Switch) if node.jumps and node.surface in flags]
        while nodes:  # the outermost first, as its surface may hold the others
            node = nodes.pop()
            _, above, below = node.parts(*node.args)
            expr = expr.xreplace({node: Select(flags[node.surface], above, below)})
        return expr

    stages = []
    for stage in path.stages:
        moves, inputs = list(map(flagged, stage.moves)), stage.inputs
        if moves:
            moved = dict(zip(path.carried, moves, strict=True))
            moves += [Step(surface.xreplace(moved)) for surface in flags]
            if LOT not in inputs and any(jumps(standardised(move, inputs)) for move in moves):
                inputs = (*inputs, LOT)
        stages.append(replace(stage, inputs=inputs, moves=tuple(moves), reward=flagged(stage.reward)))
    return replace(path, carried=(*path.carried, *flags.values()), stages=tuple(stages))
