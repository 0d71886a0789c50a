"""Walks over an expression, in time that grows with its distinct parts: `let`s can repeat them very often."""

from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any

import sympy as sp


def nodes_of(expr: sp.Basic, kind: Any, leaves: Collection[sp.Basic] = ()) -> list[Any]:
    """Innermost first, in a fixed order. The `leaves` and what only they hold are left out."""
    seen: dict[sp.Basic, None] = dict.fromkeys(leaves)
    skipped = len(seen)

    def visit(node: sp.Basic) -> None:
        if node not in seen:
            for part in node.args:
                visit(part)
            seen[node] = None

    visit(expr)
    return [node for node in islice(seen, skipped, None) if isinstance(node, kind)]


def replaced(expr: sp.Basic, change: Mapping[Any, Any]) -> Any:
    """As `xreplace`."""
    done: dict[sp.Basic, Any] = {}

    def visit(node: sp.Basic) -> Any:
        if node in change:
            return change[node]
        if node not in done:
            parts = tuple(map(visit, node.args))
            done[node] = node if parts == node.args else node.func(*parts)
        return done[node]

    return visit(expr) if change else expr


def written_size(expr: sp.Basic) -> int:
    """The number of its parts, with each counted as often as it occurs."""
    sizes: dict[sp.Basic, int] = {}
    for node in nodes_of(expr, sp.Basic):
        sizes[node] = 1 + sum(sizes[part] for part in node.args)
    return sizes[expr]


@lru_cache(maxsize=1 << 14)  # SymPy's own cache is too small for a long vector
def symbol(name: str) -> sp.Symbol:
    """Names made by glrsim hold a bracket, so that they cannot meet a user's."""
    return sp.Symbol(name, real=True)


def symbols_in(*exprs: sp.Basic) -> frozenset[sp.Symbol]:
    """As `free_symbols`, but a part that occurs many times is visited once."""
    return frozenset(nodes_of(sp.Tuple(*exprs), sp.Symbol))


def reached_from(
    first: Iterable[sp.Symbol], sources: Mapping[sp.Symbol, Iterable[sp.Symbol]]
) -> set[sp.Symbol]:
    """These symbols, their sources, and so on."""
    found, pending = set[sp.Symbol](), set(first)
    while pending:
        found |= pending
        pending = {source for each in pending for source in sources.get(each, ())} - found
    return found
