"""Conditional Monte Carlo: the pathwise derivative, plus the flow across each jump times the jump's height.

For an indicator this is the derivative of its probability given the other inputs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import sympy as sp

from glrsim.conditioning.branches import MAX_BRANCHES, Guard, where
from glrsim.conditioning.crossings import Crossing, UnsolvedError, crossings, moves_with
from glrsim.conditioning.rule import Variable
from glrsim.distributions.inputs import user_name
from glrsim.errors import NotApplicableError
from glrsim.gradients.rules.frame import Frame, Jump, gap, jumps
from glrsim.gradients.rules.phantoms import Fork
from glrsim.gradients.rules.step_rule import (
    Corner,
    Grounds,
    Handover,
    Local,
    PivotRule,
    Probe,
    direct,
    direct_handover,
    edge_corner,
    is_nil,
)
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Magnitude, Step, Switch

_COINCIDENT = sp.Float(1e-10)  # of a root's size; nearer surfaces differ by rounding alone


class ConditionalRule(PivotRule):
    """The coordinates must leave every continuous input standard."""

    def estimate(self, frame: Frame, mover: sp.Symbol) -> Local:
        smooth, (found, grounds) = direct(frame, mover), self._crossings(frame, [frame.reward], mover)
        flows = sum(each.where_crossed(each.rate(mover) * gap(frame.reward, each.surface)) for each in found)
        return Local(smooth.value + flows, smooth.control, grounds)

    def hand_over(self, frame: Frame, mover: sp.Symbol) -> Handover:
        found, grounds = self._crossings(frame, frame.moves, mover)
        forks = (
            Fork(
                each.where_crossed(each.rate(mover)),
                *(tuple(each.beside(move, positive) for move in frame.moves) for positive in (True, False)),
            )
            for each in found
        )
        return replace(direct_handover(frame, mover), forks=tuple(forks), grounds=grounds)

    def _crossings(
        self, frame: Frame, exprs: Sequence[sp.Expr], mover: sp.Symbol
    ) -> tuple[list[Crossing], Grounds]:
        found: list[Crossing] = []
        probes: list[Probe] = []
        corners: list[Corner] = []
        for jump in frame.moved_jumps(exprs, mover):
            for crossing in self._solve(frame, jump, mover):
                # A factor of the slope that is 0 leaves no root. That is all there is to it if nothing else
                # spreads.
                factor = Magnitude(crossing.slope.as_independent(crossing.pivot.symbol, as_Add=False)[0])
                if frame.spreads(crossing.branch.expr, but=crossing.pivot):
                    idle = where([*crossing.fixed_guards, Guard(-factor, closed=True)], sp.S.One)
                    name = user_name(crossing.pivot.input)
                    probes.append(
                        Probe((idle,), f"the jump in {show(jump.node)} does not always depend on '{name}'")
                    )
                else:
                    crossing = replace(crossing, gates=(Guard(factor),))
                found.append(crossing)
                corners += _corners(frame, jump, crossing, exprs, mover)
                probes += _coincidence_probes(frame, jump, crossing, exprs)
            for expr, pivot in {(x.branch.expr, x.pivot): None for x in found if x.surface == jump.surface}:
                probes += _factor_probes(frame, jump, expr, pivot, mover)
        pivots = tuple(user_name(each.pivot.input) for each in found)
        return found, Grounds(pivots, tuple(probes), corners=tuple(corners))

    def _solve(self, frame: Frame, jump: Jump, mover: sp.Symbol) -> list[Crossing]:
        moves = f"'{self.wrt}' moves {frame.describe(jump)}"
        if not isinstance(jump.node, Switch):
            raise NotApplicableError(f"{moves}, so there is no single crossing to solve for")
        by_branch = crossings(
            jump.surface, self.options(frame), lambda x: moves_with(x, mover) and frame.spreads(x)
        )
        try:
            found = list(islice(by_branch, MAX_BRANCHES + 1))
        except UnsolvedError:
            raise NotApplicableError(f"{moves}, which cannot be solved for an input in closed form") from None
        if len(found) > MAX_BRANCHES:
            raise NotApplicableError(f"{moves}, whose surface has over {MAX_BRANCHES} pieces")
        return [crossing for each in found for crossing in each]


def _factor_probes(
    frame: Frame, jump: Jump, surface: sp.Expr, pivot: Variable, mover: sp.Symbol
) -> Iterator[Probe]:
    """No root in x shows where A changes sign in a surface g = A(y) B(x). That form has g g_xy = g_x g_y."""
    slope = surface.diff(pivot.symbol)
    for y in (
        y for y in frame.spread if y != pivot.symbol and moves_with(slope, y) and moves_with(slope, mover)
    ):
        product = slope * surface.diff(y)
        factors = Step(_COINCIDENT * Magnitude(product) - Magnitude(surface * slope.diff(y) - product))
        name = user_name(pivot.input)
        yield Probe(
            (factors * slope, -factors * slope),
            f"the jump in {show(jump.node)} has a factor without '{name}'",
        )


def _corners(
    frame: Frame, jump: Jump, crossing: Crossing, exprs: Sequence[sp.Expr], mover: sp.Symbol
) -> Iterator[Corner]:
    """The flow has two values where the root is at the edge of its support, or passes another jump."""
    x, gaps = crossing.pivot.symbol, [gap(expr, crossing.surface) for expr in exprs]
    rise = sp.Add(*map(Magnitude, gaps))
    for edge in (each.surface for each in crossing.root.guards if each.closed):
        place = is_nil(edge) * Step(Magnitude(crossing.rate(mover) * rise))
        yield edge_corner(crossing.where_crossed(place), edge, crossing.pivot)
    for other in jumps(*exprs):
        if other != jump and isinstance(other.node, Switch) and moves_with(other.surface, x):
            change = sp.Add(*(Magnitude(gap(each, other.surface)) for each in gaps))
            yield Corner(
                crossing.where_crossed(_meets(other.surface, x) * Step(change)),
                other.surface.xreplace(crossing.at_root),
                f"{frame.describe(jump)} passes {frame.describe(other)}",
            )


def _meets(surface: sp.Expr, x: sp.Symbol) -> sp.Expr:
    return Step(_COINCIDENT * (1 + Magnitude(x)) * Magnitude(surface.diff(x)) - Magnitude(surface))


def _coincidence_probes(
    frame: Frame, jump: Jump, crossing: Crossing, exprs: Sequence[sp.Expr]
) -> Iterator[Probe]:
    """On another jump a root has no one height. On a kink of its own surface it may touch and not cross."""
    x, coincides = crossing.pivot.symbol, f"{frame.describe(jump)} coincides with"
    for other in jumps(*exprs):
        if other != jump and moves_with(other.surface, x):
            yield Probe(
                (crossing.where_crossed(_meets(other.surface, x)),), f"{coincides} {frame.describe(other)}"
            )
    for kink in crossing.kinks:
        touches = where(crossing.exists, _meets(kink.surface, x).xreplace(crossing.at_root))
        yield Probe((touches,), f"{coincides} a kink inside it")
