"""The generalized likelihood ratio estimator, for any number of jumps.

The pivots are moved so that every jump stands still, and integration by parts turns that move into a
weight: see `rule`. With uniform inputs this is GLR-U (Peng, Fu, Hu, L'Ecuyer and Tuffin, Theorem 1).
"""

from collections.abc import Sequence

import sympy as sp

from glrsim.errors import NotApplicableError, listing
from glrsim.estimator import rule
from glrsim.estimator.rule import Variable
from glrsim.estimator.sensitivity.derivation import Derivation, Local, derive, direct
from glrsim.estimator.sensitivity.frame import Coordinates, Frame, Jump, is_zero, jumps, moves_with
from glrsim.estimator.sensitivity.path import Path, user_name
from glrsim.estimator.weights import Integration
from glrsim.model.switches import switches

_NEAR_ZERO, _NEAR_ONE = sp.Float(1e-100), sp.Float(1 - 1e-15)

Motion = tuple[tuple[tuple[Variable, sp.Expr], ...], sp.Expr]  # the pivots' velocities; the determinant


def derive_glr(
    path: Path, wrt: sp.Symbol, coordinates: Coordinates, first: Sequence[str] = (), only: bool = False
) -> Derivation:
    """`first` names the inputs to try first as pivots, or with `only`, the only ones."""

    def step_rule(frame: Frame, mover: sp.Symbol) -> Local:
        return _weights(frame, mover, frame.ranked_pivots(first, only), wrt)

    return derive(path, wrt, coordinates, step_rule)


def _weights(frame: Frame, mover: sp.Symbol, options: Sequence[Variable], wrt: sp.Symbol) -> Local:
    """Each term of a sum has its own pivots. Switches have derivative 0, so φ need not be split from h."""
    by_motion: dict[Motion, sp.Expr] = {}
    for term in sp.Add.make_args(frame.reward):
        if moved := frame.moved_jumps(term, mover):
            motion = _motion(frame, term, moved, mover, options, wrt)
            by_motion[motion] = by_motion.get(motion, 0) + term
    smooth = direct(frame, mover)
    value, control, integrations = smooth.value, smooth.control, []
    for (velocities, determinant), part in by_motion.items():
        for pivot, velocity in velocities:
            transport = rule.tidy(rule.transport_weight(velocity, pivot))
            edges = rule.edge_weights(velocity, pivot)
            value += part * transport - velocity * part.diff(pivot.symbol)
            # Just inside the edge, as a level may be infinite or exactly 0 on it.
            value += sum(
                flux * part.xreplace({pivot.symbol: edge * _NEAR_ONE if edge else _NEAR_ZERO})
                for edge, flux in edges
            )
            fluxes = sp.Add(*(flux for _, flux in edges))
            control += transport + fluxes
            integrations.append(
                Integration(pivot.input, *map(frame.to_standard, (determinant, transport, fluxes)))
            )
    pivots = tuple(user_name(each.pivot) for each in integrations)
    return Local(value, control, pivots, integrations=tuple(integrations))


def _motion(
    frame: Frame,
    term: sp.Expr,
    moved: Sequence[Jump],
    mover: sp.Symbol,
    options: Sequence[Variable],
    wrt: sp.Symbol,
) -> Motion:
    """Finds the pivots by Gaussian elimination on the Jacobian, one jump at a time.

    A jump that θ leaves alone must also be held still once a pivot moves it. A jump whose row depends on the
    earlier ones needs no pivot if their motion already holds it, as in a < θx < b.
    """
    pending, resting = list(moved), [jump for jump in jumps(term) if jump not in moved]
    options = sorted(options, key=lambda each: any(moves_with(j.surface, each.symbol) for j in resting))
    levels, pivots = [], []
    reduced: list[tuple[int, list[sp.Expr]]] = []
    while pending:
        jump = pending.pop(0)
        row = [jump.surface.diff(each) for each in (*(option.symbol for option in options), mover)]
        for column, earlier in reduced:
            if row[column] != 0:
                row = [x - row[column] / earlier[column] * y for x, y in zip(row, earlier, strict=True)]
                row = [sp.S.Zero if is_zero(x) else x for x in row]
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
    return tuple((p, v) for p, v in zip(pivots, velocities, strict=True) if v != 0), determinant
