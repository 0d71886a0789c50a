"""Rows that leave nothing to integrate: one formula for each, in NumPy or, for many rows, compiled."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import hoist, vectorised
from glrsim.conditioning.branches import LOG_ZERO, Guard, where
from glrsim.inference.likelihood import RowEstimates
from glrsim.likelihood.rows.formulas import RowFormula, Summand, row_columns
from glrsim.likelihood.rows.kernel_source import IMPORTS, loop_body
from glrsim.likelihood.rows.terms import RowTerm
from glrsim.models.process.observation import known_requirements
from glrsim.symbolic.nodes import replaced
from glrsim.symbolic.switches import Larger, Select
from glrsim.threads import over_blocks

_ARRAY_BLOCK = 1 << 13  # rows at a time, so that NumPy's temporaries stay in cache
_KERNEL_BLOCK = 1 << 16  # rows, which are worth handing to a thread
_BATCH = 256  # rows whose results a kernel holds before it stores or adds them
_IMPOSSIBLE = LOG_ZERO / 2

_SOURCE = """
@kernel
def rows(p, fixed, varied, counts, first, last, out, sums):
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


class _Program:
    """A formula's log and scores, with what only the data or only the parameters decide taken out."""

    def __init__(self, formula: RowFormula, varying: tuple[sp.Symbol, ...]) -> None:
        observation = formula.observation
        log_term, *scores = _added(formula.summands)
        if formula.least_log > -np.inf:
            log_term = Select(log_term - formula.least_log, log_term, sp.nan)
        log_term = where(
            [Guard(each) for each in known_requirements(observation)], log_term, sp.Float(LOG_ZERO)
        )
        inner, columns = hoist([log_term, *scores], [*observation.parameters, *varying], "d")
        inner, columns = _without_products(inner, columns)
        self.exprs, constants = hoist(inner, [*columns, *varying], "c")
        self.groups = (tuple(constants), (*columns, *varying))
        self.fixed_count = len(columns)
        self.columns = vectorised(columns.values(), formula.row_symbols)
        self.constants = vectorised(constants.values(), observation.parameters)
        self.in_arrays = {
            gradient: vectorised(self.exprs[: None if gradient else 1], *self.groups)
            for gradient in (False, True)
        }

    @cached_property
    def kernel(self) -> Any:
        """None if some function has no compiled form."""
        from glrsim.compile.kernels import compiled, indented  # imports Numba, which is slow

        constants, columns = self.groups
        names = {each: f"p{k}" for k, each in enumerate(constants)}
        names |= {each: f"fixed[{k}, t]" for k, each in enumerate(columns[: self.fixed_count])}
        names |= {each: f"varied[{k}, t]" for k, each in enumerate(columns[self.fixed_count :])}
        if (written := loop_body(self.exprs, names)) is None:
            return None
        lines, results = written
        lines.append(f"height = -np.inf if {results[0]} < {_IMPOSSIBLE!r} else {results[0]}")
        lines += [f"held[{k * _BATCH} + i] = {each}" for k, each in enumerate(["height", *results[1:]])]
        source = _SOURCE.format(
            constants=indented([f"p{k} = p[{k}]" for k in range(len(constants))], 1),
            room=len(results) * _BATCH,
            batch=_BATCH,
            body=indented(lines, 3),
        )
        return compiled(IMPORTS + source).rows


_program = lru_cache(maxsize=256)(_Program)


def _without_products(
    exprs: list[sp.Expr], columns: dict[sp.Symbol, sp.Expr]
) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """Multiplying two columns is quicker than reading a third."""
    names = {}
    for name, expr in columns.items():
        multiple, rest = expr.as_coeff_Mul()
        names[rest] = name / multiple
    products = {
        name: sp.Mul(*(names.get(each, each) for each in expr.args))
        for name, expr in columns.items()
        if expr.as_coeff_Mul()[1].is_Mul and all(each in names or each.is_Number for each in expr.args)
    }
    kept = {name: expr for name, expr in columns.items() if name not in products}
    return [replaced(each, products) for each in exprs], kept


def _added(summands: Sequence[Summand]) -> list[sp.Expr]:
    """The logarithm of the sum, and its scores."""
    if len(summands) == 1:
        return [summands[0].log_term, *summands[0].scores]
    top = summands[0].log_term
    for each in summands[1:]:
        top = Larger(top, each.log_term, evaluate=False)
    shares = [sp.exp(each.log_term - top, evaluate=False) for each in summands]
    total = sp.Add(*shares)
    scores = (
        sp.Add(
            *(
                Select(share, share * score, 0, evaluate=False)
                for share, score in zip(shares, each, strict=True)
            )
        )
        / total
        for each in zip(*(summand.scores for summand in summands), strict=True)
    )
    return [top + sp.log(total, evaluate=False), *scores]


class ClosedForm:
    """For one term. A row for which the formula fails is NaN. `counts` says how often each row occurred."""

    def __init__(self, formula: RowFormula, term: RowTerm, counts: Floats, is_compiled: bool) -> None:
        self.term, self.counts, self.size = term, counts, len(term.rows)
        self.program = _program(formula, tuple(formula.observation.context[k] for k in term.varying))
        self.fixed = stacked(self.program.columns(row_columns(term.rows)), self.size)
        self.kernel: Any = self.program.kernel if is_compiled else None

    def __call__(self, values: Floats, gradient: bool, varied: Floats | None = None) -> RowEstimates:
        table = self.table(values, gradient, varied)
        return RowEstimates.exact(table[0], table[1:].T)

    def table(self, values: Floats, gradient: bool, varied: Floats | None) -> Floats:
        """(1 + scores, rows)."""
        constants, lines = self.program.constants(values), self.term.varying_lines(varied)
        table = np.empty((len(self.program.exprs) if gradient else 1, self.size))

        def in_arrays(first: int) -> None:
            part = slice(first, first + _ARRAY_BLOCK)
            results = self.program.in_arrays[gradient](constants, [*self.fixed[:, part], *lines[:, part]])
            for k, result in enumerate(results):
                table[k, part] = result
            np.putmask(table[0, part], table[0, part] < _IMPOSSIBLE, -np.inf)

        if self.kernel:
            self._run(constants, lines, table, 0)
        else:
            over_blocks(in_arrays, range(0, self.size, _ARRAY_BLOCK), self.size > _KERNEL_BLOCK)
        return table

    def sums(self, values: Floats, gradient: bool) -> Floats:
        """Of the log density and the scores, over all occurrences."""
        if not self.kernel:
            found = self(values, gradient)
            with np.errstate(invalid="ignore"):
                return np.append(self.counts @ found.log_density, self.counts @ found.scores)
        count = len(self.program.exprs) if gradient else 1
        return self._run(
            self.program.constants(values), self.term.varying_lines(None), np.empty((0, 0)), count
        )

    def _run(self, constants: list[Any], lines: Floats, table: Floats, count: int) -> Floats:
        """Fills the table's lines, and gives the sums of the first `count` results."""
        shared = (np.array(constants, dtype=float), self.fixed, lines, self.counts)

        def block(first: int) -> Floats:
            sums = np.zeros(count)
            self.kernel(*shared, first, min(first + _KERNEL_BLOCK, self.size), table, sums)
            return sums

        if self.size <= _KERNEL_BLOCK:
            return block(0)
        return np.add.reduce(over_blocks(block, range(0, self.size, _KERNEL_BLOCK)))
