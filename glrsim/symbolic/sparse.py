"""Substitution that is repeated many times, each time for a few of many symbols."""

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from glrsim.symbolic.nodes import nodes_of


class MostlyZero:
    """Expressions in which some symbols are 0 unless they are given a value.

    What a substitution leaves at 0 is worked out once, so each costs only the parts that it reaches.
    """

    def __init__(self, exprs: Iterable[sp.Expr], symbols: Sequence[sp.Symbol]) -> None:
        self.bits: dict[sp.Basic, int] = {each: 1 << k for k, each in enumerate(symbols)}
        self.at_zero: dict[sp.Basic, sp.Expr] = dict.fromkeys(symbols, sp.S.Zero)
        for node in nodes_of(sp.Tuple(*exprs), sp.Basic)[:-1]:
            if node not in self.bits:
                self.bits[node] = 0
                for part in node.args:
                    self.bits[node] |= self.bits[part]
                parts = [self.at_zero[part] for part in node.args]
                self.at_zero[node] = node.func(*parts) if self.bits[node] else node

    def at(self, exprs: Iterable[sp.Expr], values: Mapping[sp.Symbol, sp.Expr]) -> tuple[sp.Expr, ...]:
        given, done = sum(self.bits[each] for each in values), dict(values)

        def visit(node: sp.Basic) -> sp.Expr:
            if not self.bits[node] & given:
                return self.at_zero[node]
            if node not in done:
                parts = map(visit, node.args)
                done[node] = node.func(*(x for x in parts if not (node.is_Add and x is sp.S.Zero)))
            return done[node]

        return tuple(map(visit, exprs))
