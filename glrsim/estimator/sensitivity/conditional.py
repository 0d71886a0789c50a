"""Conditional Monte Carlo: the pathwise derivative, plus the probability that flows across each jump.

For a jump of the reward F where g(x, θ) = 0, solved for one pivot input as x*, that flow is

    Σ_roots f(x*) (∂g/∂θ) / |∂g/∂x| (F⁺ − F⁻),   all at x*.

For an indicator this is the derivative of its probability given the other inputs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import sympy as sp

from glrsim.errors import NotApplicableError
from glrsim.estimator.inversion import Root, invert
from glrsim.estimator.rule import Variable
from glrsim.estimator.sensitivity.derivation import Derivation, Local, Probe, derive, direct
from glrsim.estimator.sensitivity.frame import Coordinates, Frame, Jump, gap, jumps, moves_with
from glrsim.estimator.sensitivity.nodes import nodes_of
from glrsim.estimator.sensitivity.path import Path, user_name
from glrsim.model.definition import OBSERVED
from glrsim.model.printing import show
from glrsim.model.switches import Magnitude, Select, Step, Switch, switches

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


def derive_conditional(
    path: Path, wrt: sp.Symbol, coordinates: Coordinates, first: Sequence[str] = (), only: bool = False
) -> Derivation:
    """The coordinates must leave continuous inputs standard. For `first` and `only`, see `derive_glr`."""

    def step_rule(frame: Frame, mover: sp.Symbol) -> Local:
        local = direct(frame, mover)
        for jump in frame.moved_jumps(frame.reward, mover):
            for piece in _solve(frame, jump, mover, frame.ranked_pivots(first, only), wrt):
                value, probes = _flow(frame, jump, piece, mover)
                local = replace(
                    local,
                    value=local.value + value,
                    pivots=(*local.pivots, user_name(piece.pivot.input)),
                    probes=(*local.probes, *probes),
                )
        return local

    return derive(path, wrt, coordinates, step_rule)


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


def _flow(frame: Frame, jump: Jump, piece: _Piece, mover: sp.Symbol) -> tuple[sp.Expr, list[Probe]]:
    x, name = piece.pivot.symbol, user_name(piece.pivot.input)
    slope, density = piece.surface.diff(x), sp.exp(piece.pivot.log_density)
    flow = density * piece.surface.diff(mover) / Magnitude(slope) * gap(frame.reward, jump.surface)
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
    others = [other for other in jumps(frame.reward) if other != jump and moves_with(other.surface, x)]
    value = sp.S.Zero
    for root in piece.roots:
        at_root = {x: root.value.xreplace({OBSERVED: 0})}
        if at_root[x].has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
            continue
        guards = [(g.surface.xreplace({OBSERVED: 0}), g.closed) for g in root.guards]
        sides = [*gates, *((-surface, False) if closed else (surface, True) for surface, closed in guards)]
        # The pivot's sides come after the root's guards, as they are undefined where there is no root.
        sides = [*((s, p) for s, p in piece.sides if not s.has(x)), *sides, (density.xreplace(at_root), True)]
        sides += [(s.xreplace(at_root), p) for s, p in piece.sides if s.has(x)]
        value += _where(sides, flow.xreplace(at_root))
        for other in others:
            reach = _COINCIDENT * (1 + Magnitude(x)) * Magnitude(other.surface.diff(x))
            meets = _where(sides, Step(reach - Magnitude(other.surface)).xreplace(at_root))
            probes.append(Probe((meets,), f"{frame.describe(jump)} coincides with {frame.describe(other)}"))
    return value, probes


def _where(sides: Sequence[Side], value: sp.Expr) -> sp.Expr:
    """`value` where all the sides hold, and 0 elsewhere, even if it is undefined there."""
    for surface, positive in reversed(sides):
        value = Select(surface, value, 0) if positive else Select(surface, 0, value)
    return value
