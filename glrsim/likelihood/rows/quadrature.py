"""Rows that leave one or two continuous inputs, integrated adaptively between their kinks and edges."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats, Ints, stacked
from glrsim.compile.codegen import Computed, hoist, vectorised
from glrsim.distributions.inputs import Input, shape_values
from glrsim.distributions.standard import NORMAL, Standard
from glrsim.inference.likelihood import RowEstimates, Rows
from glrsim.likelihood.rows.breaks import Breaks
from glrsim.likelihood.rows.count_sums import CountSum, count_term
from glrsim.likelihood.rows.formulas import RowFormula, Summand, row_columns
from glrsim.models.process.observation import rows_in_domain
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.numerics.quadrature import Integrals, Panels, integrate
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.switches import Floor
from glrsim.threads import over_blocks

MOST_INPUTS = 2  # each multiplies the work by about a hundred
_BLOCKS = (1 << 10, 1 << 10, 1 << 6)  # rows that are worth handing to a thread, by the inputs left
_FIRST_SCORES = np.array(
    [-37, -7, -3, 0, 3, 7, 37.0]
)  # of the first panels; beyond, a normal tail underflows
_NORMAL_SCORES = np.array([-37, -6, 0, 6, 37.0])
_SEARCH_CELLS = 8  # in each of those, for the surfaces that have no closed form
_LOOSEST, _TIGHTEST = (256, 1e-4), 1e-11  # the tolerance falls from the first as the nodes allowed grow
_NEVER = -50  # a log density
_TOLERANCE_POWER = 1.5
_NESTED_SLACK = 200  # times the tolerance over two inputs, where each digit doubles the work


class _Scale(NamedTuple):
    """A variable on the whole line, in which a standard variable's edges and heavy tails are smooth."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    log_slope: Callable[[sp.Symbol, sp.Symbol], sp.Expr]  # of the standard variable, and of this one
    reach: tuple[float, float]  # within which the standard variable keeps off its edges


_PLAIN = _Scale(np.asarray, np.asarray, lambda x, u: sp.S.Zero, (-np.inf, np.inf))
_SCALES = {  # by whether each end of the support is finite
    (False, False): _Scale(np.sinh, np.arcsinh, lambda x, u: sp.log(1 + x**2) / 2, (-300, 300)),
    (True, False): _Scale(np.exp, np.log, lambda x, u: u, (-600, 300)),
    (True, True): _Scale(special.expit, special.logit, lambda x, u: 2 * sp.log(x) - u, (-35, 35)),
}
_ON_SCALE = sp.Symbol("[scaled]", real=True)


def _scale_of(standard: Standard) -> _Scale:
    low, high = standard.support
    return _PLAIN if standard is NORMAL else _SCALES[bool(low.is_finite), bool(high.is_finite)]


@lru_cache(maxsize=256)
def suits_quadrature(formula: RowFormula) -> bool:
    """Whether each summand has few inputs left, with densities and with breaks that can be listed."""
    parameters = set(formula.observation.parameters)
    for summand in (each for each in formula.summands if count_term(formula, each) is None):
        if len(summand.sampled) > MOST_INPUTS:
            return False
        for each in summand.sampled:
            law, hidden = each.law, nodes_of(summand.log_term, (Floor, Computed))
            if not law.standard.cdf or law.parts or not sp.Tuple(*law.shape).free_symbols <= parameters:
                return False
            if any(node.has(each.standard) for node in hidden):
                return False
    return True


class _Integral:
    """Of a summand over the last of the inputs `left`, of its integral over the others."""

    def __init__(
        self,
        summand: Summand,
        left: tuple[Input, ...],
        parameters: tuple[sp.Symbol, ...],
        rows: tuple[sp.Symbol, ...],
        gradient: bool,
    ) -> None:
        exprs, self.parameters = [summand.log_term, *summand.scores * gradient], parameters
        self.over = over = left[-1] if left else None
        if over is None:
            self.by_row = vectorised(exprs, parameters, rows)
            return
        x, self.scale, self.width = over.standard, _scale_of(over.law.standard), len(exprs)
        self.inner = _Integral(summand, left[:-1], parameters, (*rows, x), gradient) if left[1:] else None
        exprs = [sp.S.Zero] if self.inner else exprs
        exprs[0] += over.law.standard_log_density(x) + self.scale.log_slope(x, _ON_SCALE)
        self.log_weight = vectorised([over.law.standard_log_density(x)], parameters, [x])
        inner, outer = hoist(exprs, [x, _ON_SCALE], "r")
        by_row = {name: expr for name, expr in outer.items() if expr.has(*rows)}
        constants = {name: expr for name, expr in outer.items() if name not in by_row}
        self.constants = vectorised(constants.values(), parameters)
        self.by_row = vectorised(by_row.values(), parameters, rows)
        self.at_nodes = vectorised(inner, constants, by_row, [x, _ON_SCALE])
        self.breaks = _breaks(summand, over, left[0] if self.inner else None, parameters, rows)

    def __call__(
        self, values: Floats, columns: Sequence[Floats], tolerance: float, most_nodes: int
    ) -> Integrals:
        size, by_row = len(columns[0]), self.by_row(values, columns)
        if self.over is None:
            table = stacked(by_row, size)
            sums = np.where(table[0] > LOG_ZERO / 2, np.vstack([np.ones(size), table[1:]]), 0)
            return Integrals(np.maximum(table[0], LOG_ZERO), sums, np.zeros_like(sums))
        (shape,), constants = shape_values([self.over], self.parameters, values), self.constants(values)
        grid, fine = _grids(self.over.law.standard, shape)

        def integrand(owner: Ints, points: Floats) -> list[Any]:
            x = self.scale.forward(points)
            own = self.at_nodes(constants, [each[owner] for each in by_row], [x, points])
            if not self.inner:
                if not own[0].max() < np.inf:  # an overflow, which is void where no draw ever falls
                    is_void = ~(own[0] < np.inf) & (self.log_weight(values, [x])[0] < _NEVER)
                    own = [np.where(is_void, 0 if k else LOG_ZERO, each) for k, each in enumerate(own)]
                return own
            each_node = [*(np.tile(each[owner], len(x)) for each in columns), x.ravel()]
            log_scale, sums, errors = self.inner(values, each_node, tolerance, most_nodes)
            log_terms = np.maximum(log_scale + np.log(sums[0]), LOG_ZERO).reshape(x.shape) + own[0]
            # The inner errors are integrated along with the scores.
            return [log_terms, *(np.vstack([sums[1:], errors]) / sums[0]).reshape(-1, *x.shape)]

        panels = Panels.between(*self.breaks(values, columns, fine, self.scale), grid)
        log_scale, sums, errors = integrate(integrand, panels, size, self.width - 1, tolerance, most_nodes)
        if self.inner:
            (sums, inner), errors = np.split(sums, 2), errors[: self.width]
            errors += np.copysign(inner, errors)
        return Integrals(log_scale, sums, errors)


_breaks = lru_cache(maxsize=256)(Breaks)


@lru_cache(maxsize=16)
def _grids(standard: Standard, shape: tuple[float, ...]) -> tuple[Floats, Floats]:
    """The ends of the first panels, and finer points between them."""
    scale = _scale_of(standard)
    grid = np.unique(
        np.clip(
            scale.inverse(standard.at_score(_NORMAL_SCORES if standard is NORMAL else _FIRST_SCORES, *shape)),
            *scale.reach,
        )
    )
    if len(grid := grid[np.isfinite(grid)]) < 2:  # an absurd shape, at which every row is impossible
        grid = np.array([0.0, 1.0])
    places = np.arange((len(grid) - 1) * _SEARCH_CELLS + 1) / _SEARCH_CELLS
    return grid, np.interp(places, np.arange(len(grid)), grid)


@lru_cache(maxsize=128)
def _integrals(formula: RowFormula, gradient: bool) -> list[_Integral | CountSum]:
    shared = (formula.observation.parameters, formula.row_symbols, gradient)
    return [
        _Integral(each, each.sampled, *shared)
        if count_term(formula, each) is None
        else CountSum(formula, each, gradient)
        for each in formula.summands
    ]


def by_quadrature(
    formula: RowFormula, most_nodes: int, values: Floats, rows: Rows, gradient: bool
) -> RowEstimates:
    """The error that is left shows as the noise of two groups, which lie that far to either side."""
    tolerance = max(_LOOSEST[1] * min(1, _LOOSEST[0] / most_nodes) ** _TOLERANCE_POWER, _TIGHTEST)
    depth = max(len(each.sampled) for each in formula.summands)
    height, tolerance = _BLOCKS[depth], tolerance * (_NESTED_SLACK if depth > 1 else 1)
    columns, integrals = row_columns(rows), _integrals(formula, gradient)

    def block(first: int) -> Integrals:
        own = [each[first : first + height] for each in columns]
        parts = [each(values, own, tolerance, max(most_nodes, 2 * _LOOSEST[0])) for each in integrals]
        log_scale = np.max([each.log_scale for each in parts], axis=0)
        weights = np.exp([each.log_scale - log_scale for each in parts])[:, None]
        return Integrals(log_scale, *((weights * [each[k] for each in parts]).sum(0) for k in (1, 2)))

    with np.errstate(all="ignore"):
        blocks = over_blocks(block, range(0, len(rows), height))
        log_scale, sums, errors = (np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True))
        sums[:, ~rows_in_domain(formula.observation, values, rows.context)] = 0
        errors[:, sums[0] == 0] = 0
        sides = np.array([sums + errors, sums - errors])
        return RowEstimates.from_groups(sides[:, 0], sides[:, 1:].swapaxes(1, 2), log_scale)
