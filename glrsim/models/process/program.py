"""Two parts of an expression that generated code cannot hold, and the evaluation of expressions with them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.errors import RunError
from glrsim.symbolic.nodes import nodes_of, symbol

PayoffFunction = Callable[..., Any]


class Total(sp.Function):
    """Total(count, summand): the summand added up over that many of a compound's sizes."""

    is_real = True

    @classmethod
    def eval(cls, count: sp.Expr, summand: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if count == 0 or summand == 0 else None

    def _eval_derivative(self, wrt: sp.Symbol) -> sp.Expr:
        return Total(self.args[0], self.args[1].diff(wrt))


class Payoff(sp.Function):
    """A user's Python function. It may jump anywhere, so a derivative must leave its arguments still."""

    is_real = True

    def _eval_derivative(self, wrt: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class Program:
    """Evaluates expressions on arrays: first the totals, then the payoffs, then the rest."""

    def __init__(
        self,
        exprs: Sequence[sp.Expr],
        parameters: Sequence[sp.Symbol],
        variables: Sequence[sp.Symbol],
        sizes: Sequence[sp.Symbol],
        payoff: PayoffFunction | None,
    ) -> None:
        whole, known, self.payoff = sp.Tuple(*exprs), list(variables), payoff
        by_size: dict[sp.Symbol | None, list[Total]] = {}
        for node in nodes_of(whole, Total):
            by_size.setdefault(next((s for s in sizes if node.args[1].has(s)), None), []).append(node)
        whole = whole.xreplace({node: node.args[0] * node.args[1] for node in by_size.pop(None, [])})
        self.totals = []
        for size, nodes in by_size.items():
            counts, summands = zip(*(node.args for node in nodes), strict=True)
            self.totals.append(
                (size, vectorised(counts, parameters, variables), vectorised(summands, parameters, [size]))
            )
            whole = _named(whole, nodes, known)
        calls = nodes_of(whole, Payoff)
        self.calls = [vectorised(node.args, parameters, known) for node in calls]
        self.rest = vectorised(_named(whole, calls, known), parameters, known)

    def __call__(
        self, values: Floats, variables: Sequence[Any], sizes: Mapping[sp.Symbol, Iterator[Floats]], n: int
    ) -> list[Any]:
        """`sizes` yields every sample's first size, then its second, and so on."""
        known = list(variables)
        for size, count_of, summand_of in self.totals:
            counts = count_of(values, variables)
            sums = np.zeros((len(counts), n))
            for index in range(int(max(np.max(count) for count in counts))):
                summands = summand_of(values, [next(sizes[size])])
                for row, count, summand in zip(sums, counts, summands, strict=True):
                    row += (index < count) * summand
            known.extend(sums)
        known += [self._call(arguments(values, known), n) for arguments in self.calls]
        return self.rest(values, known)

    def _call(self, arguments: Sequence[Any], n: int) -> Floats:
        assert self.payoff
        try:
            with np.errstate(all="ignore"):
                # Copies, as the function may write to its arguments.
                result = np.asarray(self.payoff(*(np.full(n, x) for x in arguments)), dtype=float)
        except Exception as error:
            raise RunError(
                f"the payoff function raised {type(error).__name__}: {error}. It must take and return arrays."
            ) from error
        if result.shape != (n,):
            raise RunError(f"the payoff function must return one value per sample, not shape {result.shape}.")
        return result


def _named(whole: sp.Tuple, nodes: Sequence[sp.Expr], known: list[sp.Symbol]) -> sp.Tuple:
    """Replaces each node by a new symbol, which joins `known`."""
    names = {node: symbol(f"[part {len(known) + index}]") for index, node in enumerate(nodes)}
    known.extend(names.values())
    return whole.xreplace(names)
