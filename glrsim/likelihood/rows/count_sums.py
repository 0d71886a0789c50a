"""Summands that leave one count, such as the jumps of a jump diffusion, summed exactly over its values."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import Computed, vectorised
from glrsim.distributions.inputs import shape_values
from glrsim.likelihood.rows.formulas import RowFormula, Summand, gradient
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.numerics.quadrature import Integrals
from glrsim.symbolic.nodes import replaced, symbol
from glrsim.symbolic.switches import jump_surfaces

_COUNT = symbol("[count]")
_NEGLIGIBLE = 36.0  # the log of a share below which no digit changes
_HOPELESS = -700.0  # the log probability of a count up to which a row that has no term yet is searched
_FIRST_BLOCK, _LARGEST_BLOCK = 8, 512  # counts at a time
_MOST_TERMS = 50_000  # on either side of the median; beyond, the row has no value


@lru_cache(maxsize=256)
def count_term(formula: RowFormula, summand: Summand) -> sp.Expr | None:
    """The summand's log term for a given count. None unless that is all that is random, and nothing jumps."""
    if len(summand.sampled) != 1 or summand.pivot is None:
        return None
    (count,), parameters = summand.sampled, formula.observation.parameters
    law = count.law
    if not law.family.tails or not law.free_symbols <= {*parameters, *formula.row_symbols}:
        return None
    offset, node = law.transform(count.standard).as_coeff_Add()
    whole = sp.Tuple(summand.log_term, summand.nodes, *summand.surfaces)
    log_term, nodes, *surfaces = replaced(whole, {node: _COUNT - offset})
    if log_term.has(count.standard, Computed):
        return None
    jumps = [*jump_surfaces([nodes, *law.arguments]), *surfaces]
    if any(each.has(*parameters) and not each.has(*formula.ends) for each in jumps):
        return None
    return log_term


def sums_counts(formula: RowFormula | None) -> bool:
    """Whether such sums are all that is left. They are smooth, although a drawn count is not."""
    return formula is not None and all(
        count_term(formula, each) is not None for each in formula.summands if each.sampled
    )


class CountSum:
    """Works outwards from each row's median count, until both its probability and the terms have died out."""

    def __init__(self, formula: RowFormula, summand: Summand, with_scores: bool) -> None:
        (self.count,), self.parameters = summand.sampled, formula.observation.parameters
        wrt = formula.wrt * with_scores
        law, groups = self.count.law, (self.parameters, formula.row_symbols)
        log_mass, log_term = law.log_density(_COUNT), count_term(formula, summand)
        self.terms = vectorised([log_mass, log_term, *gradient(log_mass + log_term, wrt)], *groups, [_COUNT])
        standard = self.count.standard
        self.places = vectorised([law.transform(standard), *law.support], *groups, [standard])
        self.width = 1 + len(wrt)

    def __call__(self, values: Floats, columns: Sequence[Floats], *_: float) -> Integrals:
        size, (shape,) = len(columns[0]), shape_values([self.count], self.parameters, values)
        middle = self.count.law.standard.at_uniform(np.full(1, 0.5), *shape)
        median, low, high = (np.broadcast_to(x, size) for x in self.places(values, columns, [middle]))
        top, sums = np.full(size, LOG_ZERO), np.zeros((self.width, size))
        for way in (1, -1):
            rows, done, length = np.flatnonzero(np.isfinite(median)), int(way < 0), _FIRST_BLOCK
            while len(rows) and done < _MOST_TERMS:
                counts = median[rows] + way * np.arange(done, done + length)[:, None]
                log_mass, logs, *scores = self.terms(values, [each[rows] for each in columns], [counts])
                is_inside = (counts >= low[rows]) & (counts <= high[rows])
                # A count at which the model has no value, as beyond a vector's end, gives no row.
                logs = np.where(is_inside, np.fmax(log_mass + logs, LOG_ZERO), LOG_ZERO)
                new_top = np.maximum(top[rows], logs.max(0))
                terms = np.where(logs > LOG_ZERO / 2, np.exp(logs - new_top), 0.0)
                added = [np.where(terms > 0, terms * each, 0.0).sum(0) for each in (1.0, *scores)]
                sums[:, rows] = sums[:, rows] * np.exp(top[rows] - new_top) + added
                top[rows] = new_top
                least = np.where(new_top > LOG_ZERO / 2, -_NEGLIGIBLE, _HOPELESS)
                is_likely = (log_mass[-1] > least) | (self.count.law.name == "categorical")  # which has gaps
                rows = rows[is_inside[-1] & (is_likely | (terms[-1] > np.exp(-_NEGLIGIBLE)))]
                done, length = done + length, min(2 * length, _LARGEST_BLOCK)
            sums[:, rows] = np.nan
        return Integrals(top, sums, np.zeros_like(sums))
