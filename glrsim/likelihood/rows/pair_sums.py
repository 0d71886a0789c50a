"""Averages a formula over fixed points in one compiled loop, with no array of rows by samples."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import hoist, vectorised
from glrsim.inference.likelihood import RowEstimates, Rows
from glrsim.likelihood.rows.average import RowAverage
from glrsim.likelihood.rows.formulas import RowFormula, row_columns
from glrsim.likelihood.rows.kernel_source import IMPORTS, loop_body
from glrsim.models.process.observation import rows_in_domain
from glrsim.threads import over_blocks

_BLOCK = 1 << 19  # pairs, which are worth handing to a thread
_SAFE_SUMS = (1e-200, 1e200)  # the kernel does not rescale its terms

_SOURCE = """
@kernel
def sums(p, by_row, by_sample, log_weight, out):
    {constants}
    for group in range(len(log_weight)):
        x, w = by_sample[group], log_weight[group]
        for t in range(len(by_row)):
            {loads}
            {sums} = 0.0
            for m in range(len(w)):
                {body}
            {stores}
"""


class _PairProgram:
    """Only what depends on both the row and the sample is left for the kernel."""

    def __init__(self, formula: RowFormula, sampled: tuple[sp.Symbol, ...], gradient: bool) -> None:
        parameters, rows = formula.observation.parameters, formula.row_symbols
        exprs = [x for each in formula.summands for x in (each.log_term, *each.scores * gradient)]
        self.width = len(exprs) // len(formula.summands)
        inner, outer = hoist(exprs, sampled, "r")
        by_row = {name: expr for name, expr in outer.items() if expr.has(*rows)}
        self.exprs, rest = hoist(inner, by_row, "s")
        rest = {name: expr.xreplace(outer) for name, expr in rest.items()}
        by_sample = {name: expr for name, expr in rest.items() if expr.has(*sampled)}
        constants = {name: expr for name, expr in rest.items() if name not in by_sample}
        self.groups = constants, by_row, by_sample
        self.constants = vectorised(constants.values(), parameters)
        self.by_row = vectorised(by_row.values(), parameters, rows)
        self.by_sample = vectorised(by_sample.values(), parameters, sampled)
        self.kernel = cache(self._kernel)

    def _kernel(self) -> Any:
        from glrsim.compile.kernels import compiled, indented  # imports Numba, which is slow

        constants, by_row, by_sample = self.groups
        names = {each: f"p{k}" for k, each in enumerate(constants)}
        names |= {each: f"r{k}" for k, each in enumerate(by_row)}
        names |= {each: f"x[{k}, m]" for k, each in enumerate(by_sample)}
        if (written := loop_body(self.exprs, names)) is None:
            return None
        lines, results = written
        for first in range(0, len(results), self.width):
            log_term, *scores = results[first : first + self.width]
            lines += [f"term = exp({log_term} + w[m])", "s0 += term"]
            # A score may be undefined where there is no root.
            lines += [f"s{k} += term * ({each} if term > 0 else 0.0)" for k, each in enumerate(scores, 1)]
        source = _SOURCE.format(
            constants=indented([f"p{k} = p[{k}]" for k in range(len(constants))], 1),
            loads=indented([f"r{k} = by_row[t, {k}]" for k in range(len(by_row))], 3),
            sums=" = ".join(f"s{k}" for k in range(self.width)),
            body=indented(lines, 4),
            stores=indented([f"out[t, group, {k}] = s{k}" for k in range(self.width)], 3),
        )
        return compiled(IMPORTS + source).sums


_program = lru_cache(maxsize=128)(_PairProgram)


def compiled_average(
    formula: RowFormula, general: RowAverage, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...]
) -> RowEstimates:
    """What `general` gives, on its points. It also takes the rows whose sums are out of range."""
    program = _program(formula, tuple(each.standard for each in general.sampled), bool(wrt))
    if (kernel := program.kernel()) is None:
        return general(values, rows, wrt)
    log_weight, constants = (
        np.ascontiguousarray(general.points.log_weight),
        np.array(program.constants(values), dtype=float),
    )
    groups, size = log_weight.shape
    by_row = np.ascontiguousarray(stacked(program.by_row(values, row_columns(rows)), len(rows)).T)
    by_sample = np.empty((groups, len(program.groups[2]), size))
    for k, column in enumerate(program.by_sample(values, general.samples_at(values))):
        by_sample[:, k] = column
    sums, height = np.empty((len(rows), groups, program.width)), max(1, _BLOCK // log_weight.size)

    def block(first: int) -> None:
        kernel(constants, by_row[first : first + height], by_sample, log_weight, sums[first : first + height])

    over_blocks(block, range(0, len(rows), height))
    sums /= size
    means, is_valid = sums[:, :, 0].mean(1), rows_in_domain(formula.observation, values, rows.context)
    sums[~is_valid] = 0
    found = RowEstimates.from_groups(sums[:, :, 0].T, sums[:, :, 1:].swapaxes(0, 1))
    is_safe = (means > max(_SAFE_SUMS[0], np.exp(formula.least_log))) & (means < _SAFE_SUMS[1])
    if len(unsafe := np.flatnonzero(is_valid & ~is_safe)):
        return found.with_rows(unsafe, general(values, rows[unsafe], wrt))
    return found
