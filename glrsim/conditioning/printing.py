"""Derivations in words and formulas, for `glrsim explain`."""

from collections.abc import Iterator, Mapping, Sequence, Sized

import sympy as sp

from glrsim.conditioning.pieces import Scheme
from glrsim.conditioning.weights import Term
from glrsim.errors import listing
from glrsim.symbolic.printing import show

MOST_SHOWN = 6  # of a list of like formulas


def explain_pieces(scheme: Scheme, latex: bool) -> Iterator[str]:
    """Each branch, with its roots and its density."""
    for piece in scheme.pieces[:MOST_SHOWN]:
        if piece.conditions:
            where = (f"{show(c.surface, latex)} {'>=' if c.closed else '>'} 0" for c in piece.conditions)
            yield f"   where {' and '.join(where)}"
        if piece.pivot is None:
            yield f"    an atom at {show(piece.output, latex)}: its probability stands in for the density"
            continue
        x = show(piece.pivot.standard, latex)
        if piece.roots is None:
            yield f"    {x}: every root of {show(piece.output, latex)} = [z], found numerically"
        yield from (f"    {x} = {show(root.value, latex)}" for root in piece.roots or ())
        yield f"    log density: {show(sp.expand_log(piece.log_density(), force=True), latex)}"
    yield from not_shown(scheme.pieces, "branches", "   ")


def not_shown(items: Sized, what: str, indent: str) -> Iterator[str]:
    if len(items) > MOST_SHOWN:
        yield f"{indent}and {len(items) - MOST_SHOWN} more {what}"


def explain_scheme(scheme: Scheme, wrt: tuple[sp.Symbol, ...], latex: bool) -> Iterator[str]:
    """The pieces, and how the score in each parameter treats their jumps."""
    if any(piece.rivals for piece in scheme.pieces):
        yield (
            f"  Mix of the pivots {listing(scheme.pivots)}: at each point, those with the flatter density "
            "count most."
        )
    else:
        yield f"  Pivot {listing(scheme.pivots) or 'none'}"
        yield from explain_pieces(scheme, latex)
    if flowing := [each for each in wrt if not scheme.is_rough_in(each) and not scheme.is_smooth_in(each)]:
        yield (
            f"    The score in {listing(flowing)} has a likelihood-ratio term, which accounts for the jumps."
        )
    if rough := [each for each in wrt if scheme.is_rough_in(each)]:
        yield (
            f"    This may jump in {listing(rough)}, so that score is a central difference on common numbers."
        )


def explain_terms(pivot: str, quantities: Mapping[str, Sequence[Term]], latex: bool) -> Iterator[str]:
    """The GLR weights of each named quantity."""
    yield f"  Pivot {pivot}. Each quantity is the sum of its terms E[1{{level <= [z]}} * weight]."
    for name, terms in list(quantities.items())[:MOST_SHOWN]:
        yield f"    {name}"
        for term in terms[:MOST_SHOWN]:
            edges = listing(f"{held} = {edge}" for held, edge in term.edges)
            yield f"      level:  {show(term.level, latex)}" + f"   (edge term at {edges})" * bool(edges)
            yield f"      weight: {show(term.weight, latex)}"
        yield from not_shown(terms, "terms", "      ")
    yield from not_shown(quantities, "quantities", "    ")
