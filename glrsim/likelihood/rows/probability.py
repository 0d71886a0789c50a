"""The probability that a row's output lies in its interval, and its derivatives."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.intervals import CUT, HIGH, LOW, Cut, Slice, Slicing
from glrsim.data.dataset import ATOM_ROUNDING, Observed
from glrsim.distributions.inputs import Input, shape_log_density, shape_values
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.rows.average import RowAverage, RowIntegrand
from glrsim.likelihood.rows.numeric_roots import NumericRoots
from glrsim.models.process.observation import Observation
from glrsim.numerics.log_sums import log_sum
from glrsim.numerics.points import Points

_RELATIVE_STEP = 1e-5  # in a law's argument, for the cdf's derivative in it; about the cube root of rounding
_SUM_TAIL = 1e-13  # the probability that a sum over a count leaves out
_LONGEST_SUM = 50_000  # beyond it, the probability is not available
_SUM_BLOCK = 1 << 16


class _PivotLaw:
    """The probabilities of cells. `arguments` are numbers for each cell."""

    def __init__(self, pivot: Input, is_count: bool) -> None:
        law = pivot.law
        self.is_count, self.family = is_count, law.family
        self.arguments = law.arguments if is_count else law.shape
        self.support = (law.support[0], law.support[1] + 1) if is_count else law.standard.support
        names = sp.symbols(f"a:{len(self.arguments)}", real=True)
        own = (law.family.log_mass if is_count else law.standard.log_density)(CUT, *names)  # type: ignore[misc]
        self.height = vectorised([own, *(own.diff(each) for each in names if is_count)], names, [CUT])

    def _log_between(self, low: Floats, high: Floats, arguments: Sequence[Any]) -> Floats:
        (below, above), (up_to, beyond) = (self._log_tails(end, arguments) for end in (low, high))
        larger, smaller = np.where(up_to < above, (up_to, below), (above, beyond))
        return np.where(
            larger == -np.inf, larger, larger + np.log(-np.expm1(np.minimum(smaller - larger, 0)))
        )

    def _log_tails(self, x: Floats, arguments: Sequence[Any]) -> tuple[Floats, Floats]:
        if not self.is_count:
            return self.family.standard.log_tails(x, *arguments)
        assert self.family.tails
        is_inner = (x > 0) & (x < np.inf)
        below, above = self.family.tails(np.where(is_inner, x - 1, 0), *arguments)
        return np.log(np.where(is_inner, below, x > 0)), np.log(np.where(is_inner, above, x <= 0))

    def log_cells(self, low: Floats, high: Floats, arguments: list[Any], moving: list[int]) -> list[Floats]:
        """The log probabilities, and then their derivatives in the arguments that are `moving`."""
        table = np.empty((1 + len(moving), len(low)))
        single = self.is_count & (high - low == 1)
        if single.any():
            found = self.height([_of(each, single) for each in arguments], [low[single]])
            table[:, single] = stacked([found[0], *(found[1 + j] for j in moving)], single.sum())
        if (wide := ~single).any():
            low, high, arguments = low[wide], high[wide], [_of(each, wide) for each in arguments]
            table[0, wide] = self._log_between(low, high, arguments)
            for row, j in enumerate(moving, 1):
                x = arguments[j]
                is_chance = self.is_count and list(self.family.defaults)[j] == "p"
                step = _RELATIVE_STEP * (np.minimum(x, 1 - x) if is_chance else np.abs(x) + (x == 0))
                ahead, behind = (
                    self._log_between(low, high, [*arguments[:j], x + way * step, *arguments[j + 1 :]])
                    for way in (1, -1)
                )
                table[row, wide] = (ahead - behind) / (2 * step)
        return list(table)


def _of(values: Any, which: Any) -> Any:
    return values[which] if np.ndim(values) else values


class SliceIntegrand:
    """A slice's log probability and scores on a block of rows by samples."""

    def __init__(self, slicing: Slicing, own: Slice, wrt: tuple[sp.Symbol, ...]) -> None:
        observation, self.own, self.count = slicing.observation, own, len(wrt)
        sampled = [each.standard for each in slicing.sampled]
        variables = [*sampled, *(each.symbol for each in own.summed)]
        # A count that is summed here may be sampled by another slice, under the same symbol.
        variables = [sp.Dummy() if each in variables[k + 1 :] else each for k, each in enumerate(variables)]
        self.groups = groups = (observation.parameters, (LOW, HIGH, *observation.context), variables)
        held = own.log_weight + shape_log_density(
            x for x in slicing.sampled if x.standard in own.symbols and x not in own.summed
        )
        self.weight = vectorised([own.log_weight, *(held.diff(each) for each in wrt)], *groups)
        self.output = vectorised([own.output], *groups, [CUT])
        lasts = [each.law.transform(each.standard) for each in own.summed]
        self.lasts = vectorised(lasts, *groups[:2], [each.standard for each in own.summed])
        if own.pivot is None:
            return
        self.law = law = _PivotLaw(own.pivot, own.is_count)
        self.moving = [j for j, each in enumerate(law.arguments) if each.has(*wrt)]
        slopes = [law.arguments[j].diff(each) for j in self.moving for each in wrt]
        self.terms = vectorised([*law.support, *law.arguments, *slopes], *groups)
        self.solvers = [self._solver(cut, observation, sampled, wrt) for cut in own.cuts]

    def _solver(
        self, cut: Cut, observation: Observation, sampled: list[sp.Symbol], wrt: tuple[sp.Symbol, ...]
    ) -> tuple[Any, Any]:
        """Functions for the roots, and for the speeds at which one moves."""
        pivot = self.own.pivot
        assert pivot
        speeds = vectorised(
            [-cut.surface.diff(each) / cut.surface.diff(CUT) for each in wrt], *self.groups, [CUT]
        )
        if cut.roots is not None:
            return vectorised(cut.roots, *self.groups), speeds
        target = vectorised([cut.target], *self.groups[:2])
        numeric = NumericRoots(cut.surface.xreplace({CUT: pivot.standard}), pivot, observation, sampled)

        def roots(values: Floats, by_row: list[Floats], samples: Floats) -> Floats:
            levels = np.broadcast_to(target(values, by_row)[0], by_row[0].shape)[:, 0]
            context = np.reshape(by_row[2:], (-1, len(levels)))
            return numeric(levels, values, context, samples)

        return roots, speeds

    def __call__(self, values: Floats, rows: Rows, samples: Floats) -> Iterator[tuple[Floats, list[Floats]]]:
        assert rows.high is not None
        by_row, width = (
            [rows.observed[:, None], rows.high[:, None], *rows.context[:, :, None]],
            samples.shape[1],
        )
        grid = self._summed_values(values, by_row)
        if grid is None:
            yield np.full((1, 1), np.nan), [np.full((1, 1), np.nan)] * self.count
            return
        step = max(1, _SUM_BLOCK // (len(rows) * width))
        for start in range(0, grid.shape[1], step):
            counts = grid[:, start : start + step]
            both = np.vstack([np.tile(samples, counts.shape[1]), np.repeat(counts, width, axis=1)])
            log_terms, scores = self._cells((values, by_row, both), (len(rows), both.shape[1]))
            shape = len(log_terms), len(rows), counts.shape[1], width  # summed over the cells and the counts
            total, *score = log_sum(log_terms.reshape(shape), scores.reshape(len(scores), *shape), (0, 2))
            yield total, score

    def _summed_values(self, values: Floats, by_row: list[Floats]) -> Floats | None:
        """(summed counts, combinations). They reach at least as far as the data, whatever the parameters."""
        summed, ends = self.own.summed, np.abs(by_row[:2])
        shapes = shape_values(summed, self.groups[0], values)
        tops = [
            x.law.standard.at_uniform(np.full(1, 1 - _SUM_TAIL), *shape)
            for x, shape in zip(summed, shapes, strict=True)
        ]
        seen = min(ends[np.isfinite(ends)].max(initial=0), _LONGEST_SUM ** (1 / 2)) if summed else 0
        lengths = [max(np.nanmax(last, initial=0), seen) + 1 for last in self.lasts(values, by_row, tops)]
        if not np.prod(lengths) <= _LONGEST_SUM:
            return None
        firsts = np.reshape([float(each.law.support[0]) for each in summed], (-1, 1))
        return (
            firsts + np.indices([int(each) for each in lengths]).reshape(len(summed), -1)
            if summed
            else np.empty((0, 1))
        )

    def _is_inside(self, arguments: tuple[Any, ...], x: Any) -> Any:
        (output,), (low, high) = self.output(*arguments, [x]), Observed(*arguments[1][:2]).loosened
        return (output >= low) & (output <= high)

    def _cells(self, arguments: tuple[Any, ...], shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """Each cell's log probability, (cells, rows, samples), and its scores, (P, cells, rows, samples)."""
        log_weight, *held = self.weight(*arguments)
        if self.own.pivot is None:
            log_cells = np.where(self._is_inside(arguments, 0.0), np.zeros((1, *shape)), -np.inf)
            scores = np.zeros((self.count, 1, *shape))
        else:
            log_cells, scores = self._pivot_cells(arguments, shape)
        for row, own in zip(scores, held, strict=True):
            row += own
        return np.where(
            (log_cells == -np.inf) | (log_weight == -np.inf), -np.inf, log_cells + log_weight
        ), scores

    def _pivot_cells(self, arguments: tuple[Any, ...], shape: tuple[int, int]) -> tuple[Floats, Floats]:
        first, last, *rest = self.terms(*arguments)
        cuts, speeds = [first, last], [list[Any]([0.0] * self.count)] * 2
        for solve, speed in self.solvers:
            for root in solve(*arguments):
                is_inner = (root > first) & (root < last)
                cuts.append(np.where(is_inner, root, first))
                speeds.append([np.where(is_inner, each, 0.0) for each in speed(*arguments, [root])])
        edges = np.array([np.broadcast_to(each, shape) for each in cuts], dtype=float)
        order = np.argsort(edges, axis=0, kind="stable")
        edges = np.take_along_axis(edges, order, 0)
        low, high = edges[:-1], edges[1:]
        # Two cuts that only rounding parts, as on an atom, leave a cell with no digits for a score.
        is_cell = high - low > ATOM_ROUNDING * np.minimum(np.abs(np.nan_to_num(low)), np.abs(high))
        cell, *place = np.nonzero(is_cell & self._is_inside(arguments, _within(low, high)))
        where: Any = (cell, *place)

        def at_cells(x: Any) -> Any:
            return np.broadcast_to(x, shape)[tuple(place)] if np.ndim(x) else x

        numbers, slopes = (
            [at_cells(x) for x in part]
            for part in (rest[: len(self.law.arguments)], rest[len(self.law.arguments) :])
        )
        log_cell, *by_argument = self.law.log_cells(low[where], high[where], numbers, self.moving)
        own = np.zeros((self.count, len(cell)))
        for (j, k), slope in zip(np.ndindex(len(self.moving), self.count), slopes, strict=True):
            own[k] += np.where(slope != 0, by_argument[j] * slope, 0)
        if self.count and not self.law.is_count:
            table = np.array([[np.broadcast_to(x, shape) for x in each] for each in speeds])
            for side, sign in ((0, -1), (1, 1)):
                speed = table[order[cell + side, place[0], place[1]], :, place[0], place[1]].T
                height = np.exp(self.law.height(numbers, [edges[cell + side, *place]])[0] - log_cell)
                own += np.where((speed != 0) & (height > 0), sign * height * speed, 0)
        log_cells, scores = np.full(low.shape, -np.inf), np.zeros((self.count, *low.shape))
        log_cells[where], scores[:, *where] = log_cell, own
        return log_cells, scores


def _within(low: Floats, high: Floats) -> Floats:
    """A point inside each cell."""
    above, below = low + 1 + np.abs(low), high - 1 - np.abs(high)
    return np.where(
        low == -np.inf,
        np.where(high == np.inf, 0.5, below),
        np.where(high == np.inf, above, (low + high) / 2),
    )


@lru_cache(maxsize=64)
def _integrands(slicing: Slicing, wrt: tuple[sp.Symbol, ...]) -> list[SliceIntegrand]:
    return [SliceIntegrand(slicing, each, wrt) for each in slicing.slices]


class IntervalProbability(RowAverage):
    """Probabilities of the rows' intervals and their derivatives, on one fixed set of points."""

    def __init__(self, slicing: Slicing, points: Points) -> None:
        super().__init__(slicing.observation, slicing.sampled, points)
        self.slicing = slicing

    def _pieces(
        self, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...]
    ) -> Iterator[tuple[RowIntegrand, Ints]]:
        return ((each, np.arange(len(rows))) for each in _integrands(self.slicing, wrt))
