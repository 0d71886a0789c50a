"""Functions of one input alone, worked out once for its pool and not at every step."""

from collections.abc import Sequence

import sympy as sp

from glrsim.arrays import Floats
from glrsim.model.codegen import vectorised
from glrsim.model.nodes import nodes_of, replaced


class Tables:
    """Takes from `exprs` each largest costly part that holds one of the `standards` and only parameters."""

    def __init__(
        self, exprs: Sequence[sp.Expr], standards: Sequence[sp.Symbol], parameters: Sequence[sp.Symbol]
    ) -> None:
        whole, fixed = sp.Tuple(*exprs), set(parameters)
        varying: dict[sp.Basic, frozenset[sp.Basic]] = {}
        costly, candidates = set[sp.Basic](), dict[sp.Expr, sp.Symbol]()
        for node in nodes_of(whole, sp.Basic):
            own = frozenset([node] * (node.is_Symbol and node not in fixed))
            varying[node] = own.union(*(varying[part] for part in node.args))
            if len(varying[node]) == 1 and (_is_costly(node) or costly.intersection(node.args)):
                costly.add(node)
                if isinstance(node, sp.Expr) and varying[node].issubset(standards):
                    candidates[node] = sp.Symbol(f"[table{len(candidates)}]", real=True)
        self.exprs = list(replaced(whole, candidates))
        left = set(nodes_of(sp.Tuple(*self.exprs), sp.Symbol))
        parts = [node for node, name in candidates.items() if name in left]
        self.symbols = [candidates[node] for node in parts]
        self.owners = [standards.index(*varying[node]) for node in parts]  # each one's pool
        self.evaluate = vectorised(parts, parameters, standards)

    def __call__(self, values: Floats, pools: Sequence[Floats]) -> list[Floats]:
        return self.evaluate(values, pools)


def _is_costly(node: sp.Basic) -> bool:
    """Dearer than reading one more number from memory."""
    return not (node.is_Atom or node.is_Add or node.is_Mul or (node.is_Pow and node.exp == 2))
