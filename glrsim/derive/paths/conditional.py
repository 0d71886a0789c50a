"""Conditional Monte Carlo: the pathwise derivative, plus the probability that flows across each jump.

For a jump of the reward F where g(x, θ) = 0, solved for one pivot input as x*, that flow is

    Σ_roots f(x*) (∂g/∂θ) / |∂g/∂x| (F⁺ − F⁻),   all at x*.

For an indicator this is the derivative of its probability given the other inputs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import sympy as sp

from glrsim.derive.paths.derivation import (
    Grounds,
    Handover,
    Local,
    PivotRule,
    Probe,
    direct,
    direct_handover,
    edge_probe,
    is_nil,
)
from glrsim.derive.paths.frame import Frame, Jump, gap, jumps, moves_with
from glrsim.derive.paths.phantoms import Fork
from glrsim.derive.roots import Root, invert
from glrsim.derive.rule import Variable
from glrsim.errors import NotApplicableError
from glrsim.model.nodes import nodes_of
from glrsim.model.path import user_name
from glrsim.model.printing import show
from glrsim.model.process import OBSERVED
from glrsim.model.switches import Magnitude, Select, Step, Switch, switches, take_side

_MOST_PIECES = 64
_COINCIDENT = sp.Float(1e-10)

Side = tuple[sp.Expr, bool]  # a surface, and whether it is positive


@dataclass(frozen=True)
class _Piece:
    """Where all the sides hold, the jump's surface equals `surface`, which is smooth in the pivot."""

    surface: sp.Expr
    sides: tuple[Side, ...]
    pivot: Variable
    roots: tuple[Root, ...]


class _UnsolvedError(Exception):
    """A piece of a surface has no pivot."""


@dataclass(frozen=True)
class _Crossing:
    """One root of one piece of a jump."""

    jump: Jump
    at_root: dict[sp.Symbol, sp.Expr]
    sides: tuple[Side, ...]  # where the root exists
    rate: sp.Expr  # f (∂g/∂θ) / |∂g/∂x|

    def flow(self, worth: sp.Expr) -> sp.Expr:
        return _where(self.sides, (self.rate * worth).xreplace(self.at_root))

    def beside(self, exprs: Sequence[sp.Expr], positive: bool) -> tuple[sp.Expr, ...]:
        return tuple(take_side(expr, self.jump.surface, positive).xreplace(self.at_root) for expr in exprs)


class ConditionalRule(PivotRule):
    """The coordinates must leave every continuous input standard."""

    def estimate(self, frame: Frame, mover: sp.Symbol) -> Local:
        smooth, (crossings, grounds) = direct(frame, mover), self._crossings(frame, [frame.reward], mover)
        flows = sum(each.flow(gap(frame.reward, each.jump.surface)) for each in crossings)
        return Local(smooth.value + flows, smooth.control, grounds)

    def hand_over(self, frame: Frame, mover: sp.Symbol) -> Handover:
        crossings, grounds = self._crossings(frame, frame.moves, mover)
        forks = (
            Fork(each.flow(sp.S.One), each.beside(frame.moves, True), each.beside(frame.moves, False))
            for each in crossings
        )
        return replace(direct_handover(frame, mover), forks=tuple(forks), grounds=grounds)

    def _crossings(
        self, frame: Frame, exprs: Sequence[sp.Expr], mover: sp.Symbol
    ) -> tuple[list[_Crossing], Grounds]:
        crossings, pivots, probes = [], [], []
        for jump in frame.moved_jumps(exprs, mover):
            for piece in _solve(frame, jump, mover, self.options(frame), self.wrt):
                found, objections = _cross(frame, jump, exprs, piece, mover, self.wrt)
                crossings += found
                probes += objections
                pivots.append(user_name(piece.pivot.input))
        return crossings, Grounds(tuple(pivots), tuple(probes))


def _solve(
    frame: Frame, jump: Jump, mover: sp.Symbol, options: Sequence[Variable], wrt: sp.Symbol
) -> list[_Piece]:
    moves = f"'{wrt}' moves {frame.describe(jump)}"
    if not isinstance(jump.node, Switch):
        raise NotApplicableError(f"{moves}, so there is no single crossing to solve for")
    try:
        pieces = list(islice(_pieces(frame, jump.surface, (), mover, options), _MOST_PIECES + 1))
    except _UnsolvedError:
        raise NotApplicableError(f"{moves}, which cannot be solved for an input in closed form") from None
    if len(pieces) > _MOST_PIECES:
        raise NotApplicableError(f"{moves}, whose surface has over {_MOST_PIECES} pieces")
    return pieces


def _pieces(
    frame: Frame, surface: sp.Expr, sides: tuple[Side, ...], mover: sp.Symbol, options: Sequence[Variable]
) -> Iterator[_Piece]:
    if not moves_with(surface, mover) or not frame.spreads(surface):
        return
    candidates = [each for each in options if moves_with(surface, each.symbol)]
    in_the_way: list[sp.Expr] = []
    for pivot in candidates:
        slope = surface.diff(pivot.symbol)
        obstacles = [*switches(surface, [pivot.symbol]), *nodes_of(slope, Switch)]
        if not obstacles and (roots := invert(surface, pivot.input)) is not None:
            yield _Piece(surface, sides, pivot, roots)
            return
        in_the_way += [node.surface for node in obstacles]
    # The outermost first, so that a maximum of n inputs gives n pieces.
    node = next((x for x in reversed(nodes_of(surface, Switch)) if x.surface in in_the_way), None)
    if node is None:
        raise _UnsolvedError
    inner, above, below = node.parts(*node.args)
    for positive, value in ((True, above), (False, below)):
        yield from _pieces(
            frame, surface.xreplace({node: value}), (*sides, (inner, positive)), mover, options
        )


def _cross(
    frame: Frame, jump: Jump, exprs: Sequence[sp.Expr], piece: _Piece, mover: sp.Symbol, wrt: sp.Symbol
) -> tuple[list[_Crossing], list[Probe]]:
    x, name = piece.pivot.symbol, user_name(piece.pivot.input)
    slope, density = piece.surface.diff(x), sp.exp(piece.pivot.log_density)
    rate = density * piece.surface.diff(mover) / Magnitude(slope)
    # A factor of the slope that is 0 leaves no root. That is all there is to it if nothing else spreads.
    factor, _ = slope.as_independent(x, as_Add=False)
    gates, probes = [], []
    if frame.spreads(piece.surface, but=piece.pivot):
        idle = _where(
            [*((s, p) for s, p in piece.sides if not s.has(x)), (Magnitude(factor), False)], sp.S.One
        )
        probes.append(Probe((idle,), f"the jump in {show(jump.node)} does not always depend on '{name}'"))
    else:
        gates.append((Magnitude(factor), True))
    others = [other for other in jumps(*exprs) if other != jump and moves_with(other.surface, x)]
    rise, crossings = sp.Add(*(Magnitude(gap(expr, jump.surface)) for expr in exprs)), []
    for root in piece.roots:
        at_root = {x: root.value.xreplace({OBSERVED: 0})}
        if at_root[x].has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
            continue
        guards = [(g.surface.xreplace({OBSERVED: 0}), g.closed) for g in root.guards]
        sides = [*gates, *((-surface, False) if closed else (surface, True) for surface, closed in guards)]
        # The pivot's sides come after the root's guards, as they are undefined where there is no root.
        exists = [
            *((s, p) for s, p in piece.sides if not s.has(x)),
            *sides,
            (density.xreplace(at_root), True),
        ]
        sides = [*exists, *((s.xreplace(at_root), p) for s, p in piece.sides if s.has(x))]
        crossings.append(_Crossing(jump, at_root, tuple(sides), rate))
        for edge in (surface for surface, closed in guards if closed):
            touches = is_nil(edge) * Step(Magnitude(rate * rise)).xreplace(at_root)
            probes.append(edge_probe(_where(sides, touches), piece.pivot, wrt))
        # On a kink of its own surface a root may only touch it, so that nothing is crossed.
        neighbours = [(other.surface, frame.describe(other), sides) for other in others]
        neighbours += [(s, "a kink inside it", exists) for s, _ in piece.sides if s.has(x)]
        for surface, what, where in neighbours:
            reach = _COINCIDENT * (1 + Magnitude(x)) * Magnitude(surface.diff(x))
            meets = _where(where, Step(reach - Magnitude(surface)).xreplace(at_root))
            probes.append(Probe((meets,), f"{frame.describe(jump)} coincides with {what}"))
    return crossings, probes


def _where(sides: Sequence[Side], value: sp.Expr) -> sp.Expr:
    """`value` where all the sides hold, and 0 elsewhere, even if it is undefined there."""
    for surface, positive in reversed(sides):
        value = Select(surface, value, 0) if positive else Select(surface, 0, value)
    return value
