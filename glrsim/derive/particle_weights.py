"""The observation's conditional density as one expression, and the places where it jumps."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import sympy as sp

from glrsim.derive.branches import Guard, where
from glrsim.derive.pieces import Piece, Scheme
from glrsim.model.process import OBSERVED
from glrsim.model.state_space import shape_log_density
from glrsim.model.switches import Larger, Magnitude, Select, switches

LOG_ZERO = -1e300  # finite, so that the difference of two is not NaN


def log_density_and_slopes(scheme: Scheme, wrt: Sequence[sp.Symbol]) -> tuple[sp.Expr, list[sp.Expr]]:
    """Given the inputs that the scheme samples. On an atom, its probability stands in for the density."""
    terms = list(_terms(scheme, wrt))
    shapes = shape_log_density(scheme.sampled)
    if len(terms) == 1:
        total, slopes = terms[0]
    else:
        top = reduce(Larger, (log for log, _ in terms))
        total = top + sp.log(sp.Add(*(sp.exp(log - top) for log, _ in terms)))
        slopes = [
            sp.Add(*(Select(log - LOG_ZERO, sp.exp(log - total) * own[k], 0) for log, own in terms))
            for k in range(len(wrt))
        ]
    return total, [slope + shapes.diff(each) for slope, each in zip(slopes, wrt, strict=True)]


def _terms(scheme: Scheme, wrt: Sequence[sp.Symbol]) -> Iterator[tuple[sp.Expr, list[sp.Expr]]]:
    off_atoms = [_off_atom(piece) for piece in scheme.pieces if piece.pivot is None]
    for piece in scheme.pieces:
        if piece.pivot is None:
            on_atom = Guard(-_off_atom(piece).surface, closed=True)
            yield where([on_atom, *piece.conditions], sp.S.Zero, LOG_ZERO), [sp.S.Zero] * len(wrt)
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


def jump_surfaces(exprs: Iterable[sp.Expr]) -> list[sp.Expr]:
    whole = sp.Tuple(*exprs)
    return [node.surface for node in switches(whole, whole.free_symbols) if node.jumps]


def jumping_symbols(scheme: Scheme) -> set[sp.Symbol]:
    """Those in which a particle's weight may jump. A doubt counts as a yes."""
    surfaces = jump_surfaces(piece.output for piece in scheme.pieces)
    for piece in scheme.pieces:
        surfaces += [each.surface for each in piece.conditions]
        surfaces += [g.edge for root in piece.roots or () for g in root.guards if not g.fades]
        if piece.pivot:
            x = piece.pivot.standard
            has_edge = any(edge.is_finite for edge in piece.pivot.law.standard.support)
            if any(each.surface.has(x) for each in piece.conditions) or (piece.roots is None and has_edge):
                surfaces.append(piece.output)  # all of it moves the root
    if scheme.is_numeric:
        surfaces += [shape for each in scheme.sampled for shape in each.law.shape]
    return sp.Tuple(*surfaces).free_symbols
