"""The generalized likelihood ratio estimator, for any number of jumps.

The pivots are moved so that every jump stands still, and integration by parts turns that move into a
weight: see `rule`. With uniform inputs this is GLR-U (Peng, Fu, Hu, L'Ecuyer and Tuffin, Theorem 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.conditioning import rule
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.rule import Variable
from glrsim.conditioning.weights import Integration
from glrsim.distributions.inputs import user_name
from glrsim.errors import NotApplicableError, listing
from glrsim.gradients.rules.frame import Frame, is_zero, jumps
from glrsim.gradients.rules.step_rule import (
    Grounds,
    Handover,
    Local,
    PivotRule,
    direct,
    direct_handover,
    edge_corner,
    is_nil,
)
from glrsim.symbolic.switches import Magnitude, Step, switches

_NEAR_ZERO, _NEAR_ONE = sp.Float(1e-100), sp.Float(1 - 1e-15)


@dataclass(frozen=True)
class Push:
    """One pivot's part in holding the jumps still, with its weights for a reward of 1."""

    pivot: Variable
    velocity: sp.Expr
    levels: tuple[sp.Expr, ...]
    determinant: sp.Expr  # of the whole Jacobian
    transport: sp.Expr
    edges: tuple[tuple[sp.Expr, sp.Expr], ...]  # each edge of the support, with its signed flux

    @property
    def flux(self) -> sp.Expr:
        return sp.Add(*(flux for _, flux in self.edges))


Motion = tuple[Push, ...]


class GlrRule(PivotRule):
    """Turns each jump that the parameter moves into a weight."""

    def estimate(self, frame: Frame, mover: sp.Symbol) -> Local:
        """Each term of a sum has its own pivots. As φ has derivative 0, it need not be split from h."""
        by_motion: dict[Motion, sp.Expr] = {}
        for term in sp.Add.make_args(frame.reward):
            if frame.moved_jumps([term], mover):
                motion = _motion(frame, [term], mover, self.options(frame), self.wrt)
                by_motion[motion] = by_motion.get(motion, 0) + term
        smooth = direct(frame, mover)
        value, control = smooth.value, smooth.control
        for motion, part in by_motion.items():
            for push in motion:
                x = push.pivot.symbol
                value += part * push.transport - push.velocity * part.diff(x)
                # Just inside the edge, as a level may be infinite or exactly 0 on it.
                value += sum(
                    flux * part.xreplace({x: edge * _NEAR_ONE if edge else _NEAR_ZERO})
                    for edge, flux in push.edges
                )
                control += push.transport + push.flux
        return Local(value, control, _grounds(frame, [push for motion in by_motion for push in motion]))

    def hand_over(self, frame: Frame, mover: sp.Symbol) -> Handover:
        """The pivots' motion joins the slopes, and its weight joins the score."""
        smooth, motion = (
            direct_handover(frame, mover),
            _motion(frame, frame.moves, mover, self.options(frame), self.wrt),
        )
        for push in motion:
            if push.edges:
                raise NotApplicableError(
                    f"'{self.wrt}' moves a jump on which later steps depend, and the density of its pivot "
                    f"'{user_name(push.pivot.input)}' does not die out at its edge"
                )
        slopes = (
            slope - sum(push.velocity * move.diff(push.pivot.symbol) for push in motion)
            for slope, move in zip(smooth.slopes, frame.moves, strict=True)
        )
        score = smooth.score + sum(push.transport for push in motion)
        return Handover(tuple(slopes), score, grounds=_grounds(frame, motion))


def _grounds(frame: Frame, pushes: Sequence[Push]) -> Grounds:
    integrations = (
        Integration(each.pivot.input, *map(frame.to_standard, (each.determinant, each.transport, each.flux)))
        for each in pushes
    )
    corners = (
        edge_corner(Step(Magnitude(flux)) * is_nil(there), there, each.pivot)
        for each in pushes
        for edge, flux in each.edges
        for level in each.levels
        if not (there := level.xreplace({each.pivot.symbol: edge})).has(sp.zoo, sp.nan, sp.oo, -sp.oo)
    )
    pivots = tuple(user_name(each.pivot.input) for each in pushes)
    return Grounds(pivots, (), tuple(integrations), tuple(corners))


def _motion(
    frame: Frame,
    exprs: Sequence[sp.Expr],
    mover: sp.Symbol,
    options: Sequence[Variable],
    wrt: sp.Symbol,
) -> Motion:
    """Finds the pivots by Gaussian elimination on the Jacobian, one jump at a time.

    A jump that θ leaves alone must also be held still once a pivot moves it. A jump whose row depends on the
    earlier ones needs no pivot if their motion already holds it, as in a < θx < b.
    """
    pending = frame.moved_jumps(exprs, mover)
    if not pending:
        return ()
    resting = [jump for jump in jumps(*exprs) if jump not in pending]
    options = sorted(options, key=lambda each: any(moves_with(j.surface, each.symbol) for j in resting))
    levels: list[sp.Expr] = []
    pivots = []
    reduced: list[tuple[int, list[sp.Expr]]] = []
    while pending:
        jump = pending.pop(0)
        row = [jump.surface.diff(each) for each in (*(option.symbol for option in options), mover)]
        for column, earlier in reduced:
            if row[column] != 0:
                row = [x - row[column] / earlier[column] * y for x, y in zip(row, earlier, strict=True)]
                # Rounding may leave a trace in the column that was cleared.
                row = [sp.S.Zero if k == column or is_zero(x) else x for k, x in enumerate(row)]
        free = [index for index, entry in enumerate(row[:-1]) if entry != 0]
        if not free:
            if row[-1] == 0:
                continue
            cause = (
                "the Jacobian is singular: no input is left" if levels else "no continuous input can serve"
            )
            raise NotApplicableError(f"'{wrt}' moves {frame.describe(jump)}, and {cause} as its pivot")
        column = min(free, key=lambda index: bool(switches(jump.surface, [options[index].symbol])))
        reduced.append((column, row))
        levels.append(jump.surface)
        pivots.append(options[column])
        pending += [each for each in resting if moves_with(each.surface, pivots[-1].symbol)]
        resting = [each for each in resting if each not in pending]
    velocities = list(map(rule.tidy, rule.velocities(levels, pivots, mover)))
    determinant = sp.Mul(*(row[column] for column, row in reduced))
    for pivot, velocity in zip(pivots, velocities, strict=True):
        if any(node.jumps for node in switches(sp.Tuple(velocity, determinant), [pivot.symbol])):
            names = listing(f"'{user_name(each.input)}'" for each in pivots)
            raise NotApplicableError(f"the Jacobian in {names} has a jump, from a min, max, abs or if")
    return tuple(
        Push(
            x,
            v,
            tuple(levels),
            determinant,
            rule.tidy(rule.transport_weight(v, x)),
            tuple(rule.edge_fluxes(v, x)),
        )
        for x, v in zip(pivots, velocities, strict=True)
        if v != 0
    )
