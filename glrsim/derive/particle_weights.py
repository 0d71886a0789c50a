"""A particle's weight as one expression, and the places where it jumps."""

from collections.abc import Iterator, Sequence
from functools import reduce

import sympy as sp

from glrsim.derive.branches import LOG_ZERO, Guard, where
from glrsim.derive.chances import WINDOW, Chances
from glrsim.derive.intervals import HIGH, LOW
from glrsim.derive.pieces import Piece, Scheme
from glrsim.derive.rule import tidy
from glrsim.model.process import OBSERVED
from glrsim.model.state_space import shape_log_density
from glrsim.model.switches import Larger, Magnitude, Select, jump_surfaces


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
