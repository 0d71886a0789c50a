"""Loops over independent values, from expressions alone: one result for each, or sums over pairs."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import (
    Formula,
    compiled,
    has_kernel_form,
    hoist,
    indented,
    scalar_source,
    vectorised,
)
from glrsim.symbolic.nodes import nodes_of, replaced
from glrsim.symbolic.special import Sigmoid, Softplus
from glrsim.symbolic.switches import Magnitude, Select
from glrsim.threads import over_blocks

_ARRAY_BLOCK = 1 << 13  # columns at a time, so that NumPy's temporaries stay in cache
_KERNEL_BLOCK, _PAIR_BLOCK = 1 << 16, 1 << 19  # columns and pairs, which are worth handing to a thread
_FEWEST_PRODUCTS, _FEWEST_POINTS = 3, 16  # terms and parameter values, for which a matrix product pays
_BATCH = 256  # columns whose results a kernel holds before it stores or adds them
_MAP = """
@kernel
def run(p, fixed, varied, counts, first, last, out, sums):
    {constants}
    held = scratch({room})
    for start in range(first, last, {batch}):
        size = min({batch}, last - start)
        for i in range(size):
            t = np.uint64(start + i)
            {body}
        for k in range(len(out)):
            for i in range(size):
                out[k, np.uint64(start + i)] = held[k * {batch} + i]
        for k in range(len(sums)):
            total = 0.0
            for i in range(size):
                total += counts[np.uint64(start + i)] * held[k * {batch} + i]
            sums[k] += total
"""
_PAIRS = """
@kernel
def run(p, by_row, by_sample, out):
    {constants}
    for group in range(len(by_sample)):
        for start in range(0, by_sample.shape[2], 512):
            {slices}
            for t in range(len(by_row)):
                {loads}
                for m in range(min(512, by_sample.shape[2] - start)):
                    {body}
                {stores}
"""


class Body:
    """A loop's body, which can use vector instructions. `variables` gives the source that reads each.

    What only the parameters decide is left to `constants`, which a kernel gets as `p`.
    """

    def __init__(
        self, exprs: Sequence[sp.Expr], parameters: Sequence[sp.Symbol], variables: Mapping[sp.Symbol, str]
    ) -> None:
        self.exprs, self.held = hoist(exprs, variables, "c")
        self.variables, self._constants = variables, vectorised(self.held.values(), parameters)
        self.loads = indented([f"p{k} = p[{k}]" for k in range(len(self.held))], 1)

    def constants(self, values: Floats) -> Floats:
        return np.array(self._constants(values), dtype=float)

    @cached_property
    def can_compile(self) -> bool:
        return has_kernel_form(self.exprs)

    def source(self) -> tuple[list[str], list[str]]:
        """The assignments, and the name of each result."""
        names = {**self.variables, **{each: f"p{k}" for k, each in enumerate(self.held)}}
        lines, results = scalar_source(_sharing_exponentials(sp.Tuple(*self.exprs)), names, "v")
        return [line.replace("np.power(", "power(") for line in lines], results


class Map:
    """The expressions for each column of two tables, of which the second may differ between calls."""

    def __init__(
        self,
        exprs: Sequence[sp.Expr],
        parameters: Sequence[sp.Symbol],
        fixed: Sequence[sp.Symbol],
        varied: Sequence[sp.Symbol] = (),
    ) -> None:
        names = {each: f"fixed[{k}, t]" for k, each in enumerate(fixed)}
        self.body = Body(exprs, parameters, names | {x: f"varied[{k}, t]" for k, x in enumerate(varied)})
        self._in_arrays = cache(
            lambda count: vectorised(self.body.exprs[:count], self.body.held, self.body.variables)
        )

    @cached_property
    def kernel(self) -> Any:
        lines, results = self.body.source()
        lines += [f"held[{k * _BATCH} + i] = {each}" for k, each in enumerate(results)]
        room = len(results) * _BATCH
        return compiled(
            _MAP.format(constants=self.body.loads, room=room, batch=_BATCH, body=indented(lines, 3))
        ).run

    def __call__(
        self,
        values: Floats,
        fixed: Floats,
        varied: Floats,
        counts: Floats,
        out: Floats,
        summed: int,
        in_kernel: bool,
    ) -> Floats:
        """Writes the first results to `out`. Returns the sums, by `counts`, of the first `summed`."""
        constants, size = self.body.constants(values), fixed.shape[1]
        length, run = (_KERNEL_BLOCK, self.kernel) if in_kernel else (_ARRAY_BLOCK, self._run_in_arrays)

        def block(first: int) -> Floats:
            run(
                constants,
                fixed,
                varied,
                counts,
                first,
                min(first + length, size),
                out,
                sums := np.zeros(summed),
            )
            return sums

        if size <= length:
            return block(0)
        return np.add.reduce(over_blocks(block, range(0, size, length), size > _KERNEL_BLOCK))

    @cached_property
    def _by_products(
        self,
    ) -> tuple[Callable[..., list[Any]], list[tuple[Callable[..., list[Any]], list[int]]]]:
        """The first result from its linear predictors; and their coefficients, with their columns' places."""
        body, places, change = self.body, {x: k for k, x in enumerate(self.body.variables)}, {}
        products = list[tuple[Callable[..., list[Any]], list[int]]]()
        for node in nodes_of(body.exprs[0], sp.Add):
            split = [term.as_independent(*places, as_Add=False) for term in node.args]
            if len(linear := [(x, y) for x, y in split if y in places]) >= _FEWEST_PRODUCTS:
                rest = (x * y for x, y in split if y not in places)
                change[node] = sp.Add(sp.Symbol(f"[product {len(products)}]", real=True), *rest)
                products.append(
                    (vectorised([x for x, _ in linear], body.held), [places[y] for _, y in linear])
                )
        names = [sp.Symbol(f"[product {k}]", real=True) for k in range(len(products))]
        return vectorised([replaced(body.exprs[0], change)], body.held, body.variables, names), products

    def first_sums(self, values: Floats, fixed: Floats, counts: Floats) -> Floats:
        """The first result's sum by `counts`, for each column of `values`."""
        (evaluate, products), (_, count), size = self._by_products, values.shape, fixed.shape[1]
        constants, sums = stacked(self.body._constants(values), count), np.empty(count)
        factors = [(stacked(own(constants), count).T, fixed[places]) for own, places in products]
        height = max(2 * _ARRAY_BLOCK // size, _FEWEST_POINTS if products else 1)
        for part in (slice(first, first + height) for first in range(0, count, height)):
            with np.errstate(all="ignore"):
                (table,) = evaluate(constants[:, part, None], fixed, [x[part] @ y for x, y in factors])
                sums[part] = np.broadcast_to(table, (len(sums[part]), size)) @ counts
        return sums

    def _run_in_arrays(
        self,
        p: Floats,
        fixed: Floats,
        varied: Floats,
        counts: Floats,
        first: int,
        last: int,
        out: Floats,
        sums: Floats,
    ) -> None:
        table = out[:, first:last] if len(out) else np.empty((len(sums), last - first))
        for k, result in enumerate(
            self._in_arrays(len(table))(p, [*fixed[:, first:last], *varied[:, first:last]])
        ):
            table[k] = result
        if len(sums):
            with np.errstate(invalid="ignore"):
                sums += table[: len(sums)] @ counts[first:last]


class PairSums:
    """For each row, the expressions' sums over the samples. The kernel has only what depends on both."""

    def __init__(
        self,
        exprs: Sequence[sp.Expr],
        parameters: Sequence[sp.Symbol],
        rows: Sequence[sp.Symbol],
        samples: Sequence[sp.Symbol],
    ) -> None:
        inner, outer = hoist(exprs, samples, "r")
        by_row = {name: expr for name, expr in outer.items() if expr.has(*rows)}
        constants = {name: expr for name, expr in outer.items() if name not in by_row}
        inner, rest = hoist([replaced(each, constants) for each in inner], by_row, "s")
        by_sample = {name: expr for name, expr in rest.items() if expr.has(*samples)}
        constants = {name: expr for name, expr in rest.items() if name not in by_sample}
        names = {x: f"r{k}" for k, x in enumerate(by_row)} | {x: f"x{k}[m]" for k, x in enumerate(by_sample)}
        self.body = Body([replaced(each, constants) for each in inner], parameters, names)
        self.by_row = vectorised(by_row.values(), parameters, rows)
        self.by_sample = vectorised(by_sample.values(), parameters, samples)
        self.widths = len(by_row), len(by_sample)

    @cached_property
    def kernel(self) -> Any:
        (lines, results), (rows, samples) = self.body.source(), map(range, self.widths)
        source = _PAIRS.format(
            constants=self.body.loads,
            slices=indented([f"x{k} = by_sample[group, {k}, start:]" for k in samples], 3),
            loads=indented(
                [*(f"r{k} = by_row[t, {k}]" for k in rows), *(f"s{k} = 0.0" for k in range(len(results)))], 4
            ),
            body=indented([*lines, *(f"s{k} += {each}" for k, each in enumerate(results))], 5),
            stores=indented([f"out[t, group, {k}] += s{k}" for k in range(len(results))], 4),
        )
        return compiled(source).run

    def __call__(self, values: Floats, rows: Sequence[Floats], samples: Sequence[Floats]) -> Floats:
        """(rows, groups, expressions), from each sampled symbol's values as (groups, samples)."""
        run, constants, (groups, size) = self.kernel, self.body.constants(values), samples[0].shape
        by_row = np.ascontiguousarray(stacked(self.by_row(values, rows), len(rows[0])).T)
        by_sample = np.empty((groups, self.widths[1], size))
        for k, column in enumerate(self.by_sample(values, samples)):
            by_sample[:, k] = column
        sums, height = (
            np.zeros((len(by_row), groups, len(self.body.exprs))),
            max(1, _PAIR_BLOCK // (groups * size)),
        )
        parts = [slice(first, first + height) for first in range(0, len(by_row), height)]
        over_blocks(lambda part: run(constants, by_row[part], by_sample, sums[part]), parts)
        return sums


def _sharing_exponentials(exprs: sp.Tuple) -> sp.Tuple:
    """Writes each logistic function with the exponential that its logarithm, a softplus, takes anyway."""
    arguments = {node.args[0] for node in nodes_of(exprs, Softplus)}
    paired = (node for node in nodes_of(exprs, Sigmoid) if arguments & {node.args[0], -node.args[0]})
    return replaced(exprs, {node: _SigmoidBySize(*node.args) for node in paired})


class _SigmoidBySize(Formula):
    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        (x,) = arguments
        small = sp.exp(-Magnitude(x))
        return Select(x, 1, small) / (1 + small)
