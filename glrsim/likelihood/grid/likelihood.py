"""The forward algorithm on an even grid, which each evaluation checks and, if need be, moves or refines.

The trapezoidal rule converges geometrically for a smooth density, so every second node shows an error that
is far above that of all the nodes (Trefethen and Weideman 2014).
"""

from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats, distinct
from glrsim.data.dataset import Dataset, Observed
from glrsim.inference.likelihood import GROUPS, Objective, Parameters, RowEstimates
from glrsim.likelihood.forward.filter import HiddenChain
from glrsim.likelihood.grid.system import OneState
from glrsim.likelihood.rows.copies import TRIAL_VALUE, RowCopies, explained_rows
from glrsim.likelihood.series.coefficients import Duals
from glrsim.likelihood.series.parts import SeriesLikelihood
from glrsim.numerics.box import Box
from glrsim.streams import Stream

_COUNTS = (33, 47, 65, 93, 129, 183, 257, 363, 513)
# At each level: by how much every second node may miss a row's log density, and the chance at an edge.
_TOLERANCES = ((5e-2, 1e-6), (5e-3, 1e-8), (5e-4, 1e-10), (5e-5, 1e-12))
AGREEMENT = 2e-3  # between two levels, in the log-likelihood
_FEW_NODES = 4  # a place among the counts
_USUAL_NODES = 5  # likewise: beyond it, a noise that is nearly 0 is extrapolated to, if it can be
_MOST_EXTRAPOLATED = 0.25  # in the log-likelihood
_SCALES = 2.0 ** np.arange(-4, 0.1, 0.5)  # of a start, from which that is tried
_MOST_CHANGES = 24
_LEAST_LOG = -600.0  # of a move's chance; arithmetic on subnormal numbers is slow
_LEAST_USED = 0.6  # of the nodes, or else the grid shrinks


@dataclass(frozen=True)
class Grid:
    low: float
    high: float
    size: int = 0  # its place among `_COUNTS`

    @property
    def points(self) -> Floats:
        return np.linspace(self.low, self.high, _COUNTS[self.size])


class Densities:
    """Of one data set. Equal rows are evaluated once."""

    def __init__(self, system: OneState, data: Dataset, parameters: Parameters) -> None:
        self.system, self.parameters, model = system, parameters, system.model
        self.places, self.data = (
            data.in_order(model.given_rows),
            explained_rows(model, data, parameters.values),
        )
        self.ends = np.cumsum(
            [len(run) - model.given_rows for run in data.runs if len(run) > model.given_rows]
        )
        self.weights = None if data.weights is None else data.weights[self.places]
        own, x = self.data, system.state.symbol
        firsts, self.copy_of = distinct([*np.vstack([*own.observed, *own.limits]), *own.covariates.values()])
        own = own.excerpt(firsts).with_covariates({x.name: np.full(len(firsts), TRIAL_VALUE)})
        self.rows = RowCopies(system.rows, own, parameters, [x])
        pair = Dataset(
            Observed.points(np.zeros(1)), covariates={x.name: np.full(1, TRIAL_VALUE) for x in system.ends}
        )
        self.first, self.move = (
            RowCopies(each, pair, parameters, system.ends) for each in (system.first, system.move)
        )

    def values(self, grid: Grid) -> Floats:
        return np.exp(grid.points) if self.system.is_positive else grid.points

    def at(self, theta: Floats, grid: Grid, gradient: bool) -> "Tables":
        x, count = self.values(grid), len(points := grid.points)
        first = self.first(theta, np.array([x, x])[..., None], gradient)[..., 0]
        pairs = np.array([x.repeat(count), np.tile(x, count)])
        move = self.move(theta, pairs[..., None], gradient).reshape(-1, count, count)
        log_widths = np.log(points[1] - points[0]) + points * self.system.is_positive
        first[0] += log_widths
        move[0] += log_widths
        return Tables(
            self, first, move, self.rows(theta, x[None, :, None].repeat(self.rows.size, 2), gradient)
        )


@dataclass(frozen=True)
class Tables:
    """Logarithms, followed along the first axis by their scores."""

    densities: Densities
    first: Floats  # (W, nodes)
    move: Floats  # (W, nodes, nodes)
    rows: Floats  # (W, nodes, distinct rows)

    def halved(self) -> "Tables":
        """On every second node, without scores."""
        return Tables(
            self.densities,
            self.first[:1, ::2] + np.log(2),
            self.move[:1, ::2, ::2] + np.log(2),
            self.rows[:1, ::2],
        )

    def filter(self, least: float) -> tuple[Floats, Floats, Floats]:
        """Each row's log density and scores (W, T), and the nodes' chances (nodes, T) before and after it."""
        (width, count), own = self.first.shape, self.densities
        # A fixed start is one more value, which nothing returns to.
        logs = np.concatenate([self.move, self.first[:, None]], 1)
        chances = np.where(logs[0] < _LEAST_LOG, 0, np.exp(logs[0]))
        duals = np.concatenate([chances[None], np.where(chances > 0, chances * logs[1:], 0)])
        starts = np.zeros((count + 1, width, 1))
        if own.system.has_random_start:
            starts[:count, :, 0], chances[count] = duals[:, count].T, 0
        else:
            starts[count, 0] = 1
        source, target = np.nonzero(chances)
        table = Duals(
            np.ascontiguousarray(duals[:, source, target].T), np.empty(0, np.int64), np.empty((0, width, 0))
        )
        chain = HiddenChain(
            own.ends, starts, np.column_stack([source, target, target]).astype(np.uint64), table, least=least
        )
        rows, before = self.rows[:, :, own.copy_of], np.empty((len(own.copy_of), count + 1))
        found = chain.filter(rows[0], rows[1:].transpose(1, 0, 2), before)
        ahead = chances.T @ before.T
        return found, ahead, np.exp(np.log(ahead) + rows[0] - found[0])

    def occupied(self, found: Floats, filtered: Floats) -> Floats:
        """Each node's greatest chance in any row. A random start counts as the first row leaves it."""
        own, most = self.densities, np.nan_to_num(filtered).max(1)
        if not own.system.has_random_start:
            return most
        firsts = np.append(0, own.ends[:-1])
        likely = np.nan_to_num(np.exp(self.rows[0][:, own.copy_of[firsts]] - found[0, firsts]))
        return np.fmax(most, (np.exp(self.first[0][:, None] + self.move[0]) @ likely).max(1))


class GridLikelihood(SeriesLikelihood):
    """Where no grid resolves the state, the likelihood counts as undefined."""

    is_exact = is_dear_afar = True

    def __init__(self, densities: Densities, box: Box, level: int = 0) -> None:
        self.box = box
        self.densities, self.level, self.cost = densities, level, 4.0 * len(densities.copy_of)
        self.rough = densities.rows.rough | densities.first.rough | densities.move.rough

    def refined(self) -> "GridLikelihood | None":
        return (
            GridLikelihood(self.densities, self.box, self.level + 1)
            if self.level + 1 < len(_TOLERANCES)
            else None
        )

    def tuned(self, theta: Floats, samples: int, stream: Stream) -> "GridLikelihood":
        """At the first level that the next one confirms."""
        if not (finer := self.refined()) or not finer.refined():
            return self
        old, new = (each.objective(samples, stream)(theta, False).loglik for each in (self, finer))
        return finer.tuned(theta, samples, stream) if AGREEMENT < abs(new - old) < np.inf else self

    @np.errstate(all="ignore")
    def resolve(
        self, theta: Floats, grid: Grid | None, gradient: bool, most: int = len(_COUNTS) - 1
    ) -> tuple[Grid, tuple[Floats, Floats, Floats]] | None:
        """A grid that passes the checks, sought from the one given, with what `Tables.filter` finds on it."""
        (tolerance, edge), own, is_fresh = _TOLERANCES[self.level], self.densities, grid is None
        least, may_coarsen = edge**5, True
        grid = grid or Grid(*own.system.usual_range(own.parameters.at(theta)))
        for change in range(_MOST_CHANGES * (grid.low < grid.high)):
            is_whole = not gradient or (not change and grid.size < _FEW_NODES)  # such a grid usually stands
            tables = own.at(theta, grid, gradient and is_whole)
            found, _, filtered = filters = tables.filter(least)
            if not np.isfinite(found[0]).all():
                return (grid, filters) if is_fresh and not change else None
            used, points = np.flatnonzero(tables.occupied(found, filtered) > edge), grid.points
            below, above, width = used[0] == 0, used[-1] == len(points) - 1, grid.high - grid.low
            margin = 2 * (points[1] - points[0]) + 0.05 * (points[used[-1]] - points[used[0]])
            snug = Grid(points[used[0]] - margin, points[used[-1]] + margin, grid.size)
            if below or above:
                grid = replace(grid, low=grid.low - below * width / 4, high=grid.high + above * width / 4)
            elif snug.high - snug.low < _LEAST_USED * width:
                grid = snug
            elif not (error := np.abs(tables.halved().filter(least)[0][0] - found[0]).max()) < tolerance:
                if grid.size >= most:
                    return None
                may_coarsen = False
                grid = replace(grid, size=min(grid.size + 1 + (not error < 1), most))
            elif error < tolerance**3 and grid.size and may_coarsen:
                grid = replace(grid, size=grid.size - 1)
            else:
                return grid, filters if is_whole else own.at(theta, grid, True).filter(least)
        return None

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        last, box, served = dict[int, Grid](), self.box, dict[int, float]()
        usual = min(_USUAL_NODES + self.level, finest := len(_COUNTS) - 1)

        def on_grid(theta: Floats, gradient: bool, most: int) -> Floats | None:
            resolved = most in last and self.resolve(theta, last[most], gradient, most)
            if not (resolved := resolved or self.resolve(theta, None, gradient, most)):
                return None
            if np.isfinite(resolved[1][0][0]).all():
                last[most] = resolved[0]
            return resolved[1][0]

        def extrapolated(theta: Floats) -> Floats | None:
            """Near a scale of 0, which no grid resolves, the log-likelihood is linear in its square."""
            if not (scales := np.flatnonzero((box.limits[0] == 0) & (box.start > 0))).size:
                return None
            k = scales[np.argmin(theta[scales] / box.start[scales])]
            for scale in (x for x in _SCALES * box.start[k] if x > theta[k] and x >= served.get(k, 0)):
                if (
                    found := on_grid(np.where(np.arange(len(theta)) == k, scale, theta), True, usual)
                ) is not None:
                    served[k], change = scale, found[1 + k] * (theta[k] ** 2 - scale**2) / (2 * scale)
                    found[0] += change
                    found[1 + k] *= theta[k] / scale
                    return found if abs(change.sum()) < _MOST_EXTRAPOLATED else None
            return None

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            found = on_grid(theta, gradient, usual)
            found = extrapolated(theta) if found is None else found
            found = on_grid(theta, gradient, finest) if found is None else found
            if found is None:
                found = np.full((1 + len(theta), len(self.densities.copy_of)), np.nan)
            return RowEstimates.exact(found[0], found[1 : 1 + len(theta) * gradient].T).weighted(
                self.densities.weights
            )

        return evaluate
