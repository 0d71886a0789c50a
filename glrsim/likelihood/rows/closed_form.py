"""Evaluates a row's formula: as it stands where nothing is left to integrate, and else over fixed points."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import Formula, hoist, vectorised
from glrsim.compile.loops import Map, PairSums
from glrsim.conditioning.branches import Guard, where
from glrsim.inference.likelihood import RowEstimates, Rows
from glrsim.likelihood.rows.average import RowAverage
from glrsim.likelihood.rows.formulas import RowFormula, Summand, row_columns
from glrsim.likelihood.rows.terms import RowTerm
from glrsim.models.process.observation import known_requirements, rows_in_domain
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.symbolic.nodes import replaced, symbol
from glrsim.symbolic.switches import Larger, Select

_SAFE_SUMS = (1e-200, 1e200)  # the kernel does not rescale its terms
_UNDERFLOW = -700  # in the logarithm
_LOG_WEIGHT = symbol("[log weight]")


@lru_cache(maxsize=256)
def _program(formula: RowFormula, varying: tuple[sp.Symbol, ...]) -> tuple[Map, Callable[..., list[Any]]]:
    """A formula's log and scores, and the columns for them: what only the data decide."""
    observation = formula.observation
    log_term, *scores = _added(formula.summands)
    if formula.least_log > -np.inf:
        log_term = Select(log_term - formula.least_log, log_term, sp.nan)
    log_term = where([Guard(each) for each in known_requirements(observation)], log_term, sp.Float(LOG_ZERO))
    inner, columns = _without_products(*hoist([log_term, *scores], [*observation.parameters, *varying], "d"))
    program = Map([_Height(inner[0]), *inner[1:]], observation.parameters, list(columns), varying)
    return program, vectorised(columns.values(), formula.row_symbols)


class _Height(Formula):
    """With −∞ for what stands for an impossible row."""

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return Select(LOG_ZERO / 2 - arguments[0], -sp.oo, arguments[0])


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
        self.program, columns = _program(formula, tuple(formula.observation.context[k] for k in term.varying))
        self.fixed, self.width = (
            stacked(columns(row_columns(term.rows)), self.size),
            len(self.program.body.exprs),
        )
        self.is_compiled = is_compiled and self.program.body.can_compile

    def __call__(self, values: Floats, gradient: bool, varied: Floats | None = None) -> RowEstimates:
        table = self.table(values, gradient, varied)
        return RowEstimates.exact(table[0], table[1:].T)

    def table(self, values: Floats, gradient: bool, varied: Floats | None) -> Floats:
        """(1 + scores, rows)."""
        table, lines = np.empty((self.width if gradient else 1, self.size)), self.term.varying_lines(varied)
        self.program(values, self.fixed, lines, self.counts, table, 0, self.is_compiled)
        return table

    def sums(self, values: Floats, gradient: bool) -> Floats:
        """Of the log density and the scores, over all occurrences."""
        lines, count = self.term.varying_lines(None), self.width if gradient else 1
        return self.program(values, self.fixed, lines, self.counts, np.empty((0, 0)), count, self.is_compiled)


@lru_cache(maxsize=128)
def _pair_sums(formula: RowFormula, sampled: tuple[sp.Symbol, ...], gradient: bool) -> PairSums:
    """A score may be undefined where there is no root."""
    terms = []
    for each in formula.summands:
        term = sp.exp(log := each.log_term + _LOG_WEIGHT, evaluate=False)
        terms.append([term, *(term * Select(log - _UNDERFLOW, x, 0) for x in each.scores * gradient)])
    sums = [sp.Add(*each) for each in zip(*terms, strict=True)]
    return PairSums(sums, formula.observation.parameters, formula.row_symbols, (*sampled, _LOG_WEIGHT))


def compiled_average(
    formula: RowFormula, general: RowAverage, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...]
) -> RowEstimates:
    """What `general` gives, on its points. It also takes the rows whose sums are out of range."""
    program = _pair_sums(formula, tuple(each.standard for each in general.sampled), bool(wrt))
    if not program.body.can_compile:
        return general(values, rows, wrt)
    log_weight = general.points.log_weight
    sums = program(values, row_columns(rows), [*general.samples_at(values), log_weight]) / log_weight.shape[1]
    means, is_valid = sums[:, :, 0].mean(1), rows_in_domain(formula.observation, values, rows.context)
    sums[~is_valid] = 0
    found = RowEstimates.from_groups(sums[:, :, 0].T, sums[:, :, 1:].swapaxes(0, 1))
    is_safe = (means > max(_SAFE_SUMS[0], np.exp(formula.least_log))) & (means < _SAFE_SUMS[1])
    if len(unsafe := np.flatnonzero(is_valid & ~is_safe)):
        return found.with_rows(unsafe, general(values, rows[unsafe], wrt))
    return found
