"""The grid on which an output's turning points are found.

It starts from quantiles of the pivot. A cell is halved until interval arithmetic shows that the output turns
once at most in it, or it has next to no probability.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Bools, Floats
from glrsim.compile.codegen import Formula, hoist, vectorised
from glrsim.conditioning.pieces import Scheme
from glrsim.conditioning.roots import denominators
from glrsim.distributions.inputs import Input, draw_each, shape_values
from glrsim.distributions.standard import Standard
from glrsim.models.process.observation import Observation
from glrsim.streams import Stream
from glrsim.symbolic.enclosures import Enclosure, bisected, enclosures, may_be_undefined
from glrsim.symbolic.grids import curved_parts, has_no_bounds, resolution_test, slope_of
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.switches import switches

# Off-centre, so that no node falls on a turning point at zero.
_SCORES = np.concatenate([[-37, -25, -17, -12], np.linspace(-8.5, 8.5, 700) + 0.003, [12, 17, 25, 37]])
_MOST_CELLS, _MOST_SHARED_CELLS = 1 << 14, 1 << 12  # a shared grid is searched anew for each sample or row
_NEGLIGIBLE = 1e-9  # a cell's probability; all such cells together hold 2e-5 at most
_THINNING, _TAIL_NODES = 25, 5
_CELLS_PER_FEATURE = 4
_SPANNING_DRAWS = 1024  # of the other inputs, where the run's own are not at hand
_PIVOT = sp.Symbol("[pivot]", real=True)

Box = dict[sp.Symbol, Enclosure]


def turning_of(output: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Changes sign at each turning point and pole."""
    return output.diff(x) * sp.Mul(*denominators(output, x))


def why_roots_are_missed(scheme: Scheme, values: Floats, context: Floats | None = None) -> str | None:
    """A clause, or None. `context` is (variables, rows)."""
    observation, generator = scheme.observation, Stream(0, ("pilot",)).generator()
    for piece in (each for each in scheme.pieces if each.roots is None):
        assert piece.pivot
        rows = np.empty((0, 1)) if context is None else context
        count = max(_SPANNING_DRAWS, rows.shape[1])
        drawn = draw_each(piece.sampled, observation.parameters, values, generator, count)
        grid = RootGrid(piece.output, piece.pivot, observation, [each.standard for each in piece.sampled])
        if not grid(values, rows[:, np.arange(count) % rows.shape[1]], np.array(drawn))[1]:
            return f"the output oscillates too fast in '{piece.pivot.name}' to find every root"
    return None


class RootGrid:
    """Points of the pivot's standard variable."""

    def __init__(
        self, output: sp.Expr, pivot: Input, observation: Observation, sampled: Sequence[sp.Symbol]
    ) -> None:
        self.pivot, self.parameters, x = pivot, observation.parameters, pivot.standard
        # A quantile function has no enclosure, but is monotone, so its value can be the variable.
        self.inner = quantile = x
        for node in nodes_of(pivot.transformed, Formula):
            if node.has(x) and not output.xreplace({node: _PIVOT}).has(x):
                quantile = node
                self.inner = node if node.free_symbols - set(self.parameters) == {x} else self.inner
        plain = output.xreplace({quantile: _PIVOT})
        self.slope = (
            None if may_be_undefined(plain, _PIVOT) else hoist([plain.diff(_PIVOT)], [_PIVOT], "held")
        )
        turning = turning_of(output.xreplace({self.inner: _PIVOT}), _PIVOT)
        (self.turning,), self.held = hoist([turning], [_PIVOT], "held")
        self.groups = (observation.parameters, observation.context, tuple(sampled))

    def __call__(self, values: Floats, context: Floats, samples: Floats) -> tuple[Floats, bool]:
        """One grid for rows and samples that broadcast together, and whether it is fine enough."""

        def spans(held: dict[sp.Symbol, sp.Expr]) -> Box:
            found = vectorised(held.values(), *self.groups)(values, context, samples)
            return dict(zip(held, map(_span, found), strict=True))

        (shape,) = shape_values([self.pivot], self.parameters, values)
        if self.slope and _keeps_its_sign(self.slope[0][0], tuple(spans(self.slope[1]).items())):
            return _brackets(self.pivot.law.standard, shape), True
        inner = self.inner.xreplace(dict(zip(self.parameters, map(sp.Float, values), strict=True)))
        box = tuple(spans(self.held).items())
        return _grid(self.turning, box, inner, self.pivot.law.standard, shape)


def _span(values: Floats) -> Enclosure:
    """Rounded outwards, so that blocks of samples share a grid."""
    low, high = (float(end.reduce(np.ravel(values))) for end in (np.fmin, np.fmax))
    if not 0 < high - low < np.inf:
        return Enclosure(low, high)
    step = 2.0 ** np.floor(np.log2(high - low) - 2)
    steps = [min(step, 2.0 ** np.floor(np.log2(abs(end) or step))) for end in (low, high)]  # to keep its sign
    return Enclosure(low // steps[0] * steps[0], -(-high // steps[1]) * steps[1])


@lru_cache(maxsize=16)
def _quantiles(standard: Standard, shape: tuple[float, ...]) -> tuple[Floats, Floats]:
    """And the probability below each."""
    grid, first = np.unique(standard.at_score(_SCORES, *shape), return_index=True)
    return grid[np.isfinite(grid)], special.ndtr(_SCORES[first[np.isfinite(grid)]])


@lru_cache(maxsize=16)
def _brackets(standard: Standard, shape: tuple[float, ...]) -> Floats:
    """All that an output needs which never turns."""
    grid = _quantiles(standard, shape)[0]
    return np.unique(np.r_[grid[:_TAIL_NODES], grid[::_THINNING], grid[-_TAIL_NODES:]])


@lru_cache(maxsize=64)
def _keeps_its_sign(slope: sp.Expr, spans: tuple[tuple[sp.Symbol, Enclosure], ...]) -> bool:
    ((low, high),) = enclosures([slope], {**dict(spans), _PIVOT: Enclosure(-np.inf, np.inf)})
    return bool(low >= 0 or high <= 0)


@lru_cache(maxsize=64)
def _grid(
    turning: sp.Expr,
    spans: tuple[tuple[sp.Symbol, Enclosure], ...],
    inner: sp.Expr,
    standard: Standard,
    shape: tuple[float, ...],
) -> tuple[Floats, bool]:
    (grid, shares), box = _quantiles(standard, shape), dict(spans)
    if len(grid) < 2 or not inner.free_symbols:  # the law is undefined at these values
        return grid, True
    exprs = [turning, slope_of(turning, _PIVOT), *(each.surface for each in switches(turning, [_PIVOT]))]
    is_shared, inner_at = any(x.low < x.high for x in box.values()), vectorised([inner], inner.free_symbols)
    features: list[Callable[[Enclosure], Bools]] = []

    def is_settled(cells: Enclosure) -> Bools:
        own = Enclosure(*np.sort(inner_at([np.array(cells)])[0], axis=0))
        slope, bend, *kinks = enclosures(exprs, {**box, _PIVOT: own})
        may_turn, may_return = ((each.low < 0) & (each.high > 0) for each in (slope, bend))
        for kink in kinks:
            may_return = may_return | kink.holds(0)
        fails = may_turn & may_return & (np.diff(np.interp(cells, grid, shares), axis=0)[0] > _NEGLIGIBLE)
        if is_shared and fails.any():
            if not features:
                bulk = np.sort(inner_at([grid[np.abs(shares - 0.5) < 0.5 - _NEGLIGIBLE]])[0])
                features.extend(_feature_test(part, box, bulk) for part in curved_parts((turning,), _PIVOT))
            doubtful = Enclosure(own.low[fails], own.high[fails])
            fails[fails] = ~np.all([test(doubtful) for test in features], axis=0)
        return ~fails | has_no_bounds(exprs[:1], _PIVOT, box, own, np.where(fails, slope.high - slope.low, 0))

    # Twice the room that a check allows, as a run's samples may span more than the check's.
    most = _MOST_SHARED_CELLS if is_shared else _MOST_CELLS
    with np.errstate(all="ignore"):
        edges, settled = bisected(grid, is_settled, 2 * most)
    return (edges, len(edges) <= most) if settled.all() else (grid, False)


def _feature_test(part: sp.Expr, box: Box, bulk: Floats) -> Callable[[Enclosure], Bools]:
    """Passes the cells that are narrower than the part's features, wherever in the box these lie.

    Turns that move from sample to sample are in every cell for some, so no more can be asked. A wide box
    gives loose bounds, so it also suffices to be as narrow as its diagonal needs anywhere.
    """
    diagonal = {name: np.linspace(*span, 9)[:, None] for name, span in box.items()}
    on_diagonal, in_box = (resolution_test(part, _PIVOT, each) for each in (diagonal, box))
    narrowest = cache(lambda: np.diff(bisected(bulk[[0, -1]], on_diagonal, _MOST_SHARED_CELLS)[0]).min())

    def test(cells: Enclosure) -> Bools:
        width = cells.high - cells.low
        reach = (_CELLS_PER_FEATURE - 1) / 2 * width
        passes = in_box(Enclosure(cells.low - reach, cells.high + reach))
        return passes if np.all(passes) else passes | (2 * width <= narrowest())

    return test
