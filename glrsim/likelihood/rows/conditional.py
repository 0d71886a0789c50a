"""The conditional estimator: the density of the output given all inputs but a pivot, averaged."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.derive.branches import Guard
from glrsim.derive.pieces import Piece, Scheme
from glrsim.likelihood.base import GROUPS, Likelihood, Objective, Parameters, RowEstimates, Rows
from glrsim.likelihood.rows.numeric_roots import GRID_SCORES, NumericRoots
from glrsim.model.codegen import vectorised
from glrsim.model.domain import rows_in_domain
from glrsim.model.process import OBSERVED, shape_values
from glrsim.sampling.points import Points, Sampler, make_points
from glrsim.streams import Stream

_BLOCK = 1 << 14  # (row, sample) pairs at a time, so that every temporary stays in cache
_LEAST_LOG = -200  # of a term beside its row's largest; exp is many times slower where it underflows


class PieceIntegrand:
    """A piece's log density and scores on a block of rows by samples, root by root."""

    def __init__(self, scheme: Scheme, piece: Piece, wrt: tuple[sp.Symbol, ...]) -> None:
        observation = scheme.observation
        sampled = [each.standard for each in scheme.sampled]
        self.piece, self.observation = piece, observation
        x = piece.pivot.standard if piece.pivot else sp.Symbol("[none]")
        groups = (observation.parameters, (OBSERVED, *observation.context), sampled)
        # Another piece may sample this piece's pivot; here its name stands for the root.
        at_root = {x: sp.Symbol("[root]", real=True)}
        exprs = [
            piece.log_density(),
            *(piece.score(each) for each in wrt),
            *(c.surface for c in piece.conditions),
        ]
        self.at_root = vectorised([expr.xreplace(at_root) for expr in exprs], *groups, at_root.values())
        self.score_count = len(wrt)
        self.solvers = [
            (vectorised([root.value, *(guard.surface for guard in root.guards)], *groups), root.guards)
            for root in piece.roots or ()
        ]
        self.numeric = None
        if piece.pivot and piece.roots is None:
            self.numeric = NumericRoots(piece.output, piece.pivot, observation, sampled)

    def __call__(self, values: Floats, rows: Rows, samples: Floats) -> Iterator[tuple[Floats, list[Floats]]]:
        """Arrays that broadcast to (rows, samples). The log density is -inf where there is no root."""
        arguments = (values, [rows.observed[:, None], *rows.context[:, :, None]], samples)
        for root, exists in self.roots(rows, arguments):
            log_density, *rest = self.at_root(*arguments, [root])
            scores = rest[: self.score_count]
            exists = _holding(self.piece.conditions, rest[self.score_count :], exists)
            if exists is not True:
                log_density = np.where(exists, log_density, -np.inf)
            yield log_density, scores

    def roots(self, rows: Rows, arguments: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
        values, _, samples = arguments
        pivot = self.piece.pivot
        if pivot is None:
            yield 0.0, True
        elif self.numeric:
            (shape,) = shape_values([pivot], self.observation.parameters, values)
            for root in self.numeric(
                rows.observed, _grid(pivot.law.standard, shape), values, rows.context, samples
            ):
                yield root, ~np.isnan(root)
        for solve, guards in self.solvers:
            root, *surfaces = solve(*arguments)
            yield root, _holding(guards, surfaces, True)


def _holding(guards: Sequence[Guard], surfaces: Sequence[Any], so_far: Any) -> Any:
    for guard, surface in zip(guards, surfaces, strict=True):
        holds = np.greater_equal(surface, 0) if guard.closed else np.greater(surface, 0)
        so_far = holds if so_far is True else so_far & holds
    return so_far


@lru_cache(maxsize=16)
def _grid(standard: Any, shape: tuple[float, ...]) -> Floats:
    grid = standard.at_score(GRID_SCORES, *shape)
    return np.unique(grid[np.isfinite(grid)])


@lru_cache(maxsize=64)
def integrands(scheme: Scheme, wrt: tuple[sp.Symbol, ...]) -> list[PieceIntegrand]:
    return [PieceIntegrand(scheme, piece, wrt) for piece in scheme.pieces]


class ConditionalDensity:
    """Densities and their derivatives on one fixed set of points.

    Where a row equals an atom of the output, its probability stands in for the density.
    """

    def __init__(self, scheme: Scheme, points: Points) -> None:
        self.scheme, self.points = scheme, points
        self.sampled = scheme.sampled
        self.samples = np.empty_like(points.scores)
        self.shapes: list[tuple[float, ...] | None] = [None] * len(self.sampled)

    def __call__(self, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...] = ()) -> RowEstimates:
        """`wrt` may hold parameters and context. See `Scheme.is_rough_in` for when a score is valid."""
        self._follow_shapes(values)
        groups, size = self.points.log_weight.shape
        sums, log_scale = np.zeros((1 + len(wrt), len(rows), groups)), np.full(len(rows), -1e300)
        width = min(size, _BLOCK)
        together = min(groups, max(1, _BLOCK // size))
        height = max(1, _BLOCK // (width * together))
        with np.errstate(all="ignore"):
            for integrand, applies in self._pieces(values, rows, wrt):
                for first in range(0, len(applies), height):
                    which = applies[first : first + height]
                    block, scale = sums[:, which], log_scale[which]
                    for group in range(0, groups, together):
                        for start in range(0, size, width):
                            part = np.s_[group : group + together, start : start + width]
                            self._add(integrand, values, rows[which], part, block, scale)
                    sums[:, which], log_scale[which] = block, scale
        sums[:, ~rows_in_domain(self.scheme.observation, values, rows.context)] = 0
        return RowEstimates.from_groups(sums[0].T / size, sums[1:].T / size, log_scale)

    def _follow_shapes(self, values: Floats) -> None:
        shapes = shape_values(self.sampled, self.scheme.observation.parameters, values)
        for index, (each, shape) in enumerate(zip(self.sampled, shapes, strict=True)):
            if shape != self.shapes[index]:
                self.samples[index] = each.law.standard.at_score(self.points.scores[index], *shape)
                self.shapes[index] = shape

    def _pieces(
        self, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...]
    ) -> Iterator[tuple[PieceIntegrand, Any]]:
        """Each piece with the rows that it adds to."""
        observation, every = self.scheme.observation, integrands(self.scheme, wrt)
        on_atom = np.zeros(len(rows), dtype=bool)
        for integrand in (each for each in every if each.piece.pivot is None):
            locate = vectorised([integrand.piece.output], observation.parameters, observation.context)
            matches = np.isclose(rows.observed, locate(values, rows.context)[0], rtol=1e-12, atol=0)
            on_atom |= matches
            yield integrand, np.flatnonzero(matches)
        yield from ((each, np.flatnonzero(~on_atom)) for each in every if each.piece.pivot)

    def _add(
        self,
        integrand: PieceIntegrand,
        values: Floats,
        rows: Rows,
        part: Any,
        sums: Floats,
        log_scale: Floats,
    ) -> None:
        """Sums are kept relative to each row's largest term, so that a poor start does not underflow."""
        log_weight = self.points.log_weight[part]
        samples = self.samples[:, *part].reshape(len(self.samples), log_weight.size)
        by_group = (len(rows), *log_weight.shape)
        for log_density, scores in integrand(values, rows, samples):
            terms = np.add(log_density, log_weight.ravel(), out=np.empty((len(rows), log_weight.size)))
            new_scale = np.maximum(log_scale, terms.max(1))
            sums *= np.exp(log_scale - new_scale)[:, None]
            log_scale[:] = new_scale
            terms -= new_scale[:, None]
            if terms.min() > _LEAST_LOG:
                np.exp(terms, out=terms)
            else:
                counted = terms > _LEAST_LOG
                np.exp(np.maximum(terms, _LEAST_LOG, out=terms), out=terms)
                terms *= counted
            grouped = terms.reshape(by_group)
            sums[0, :, part[0]] += np.einsum("tgm->tg", grouped)
            for index, score in enumerate(scores, 1):
                score = np.broadcast_to(score, terms.shape).reshape(by_group)
                added = np.einsum("tgm,tgm->tg", grouped, score)
                if np.isnan(added).any():  # a score is undefined where there is no root
                    added = np.where(grouped > 0, grouped * score, 0).sum(2)
                sums[index, :, part[0]] += added


class ConditionalLikelihood(Likelihood):
    """Of rows whose context is known, by one scheme."""

    def __init__(
        self, scheme: Scheme, parameters: Parameters, rows: Rows, sampler: Sampler = "sobol"
    ) -> None:
        self.scheme, self.parameters, self.rows, self.sampler = scheme, parameters, rows, sampler
        self.wrt = parameters.wrt
        self.coordinates = scheme.coordinates
        self.is_exact = not scheme.sampled
        self.is_smooth = all(scheme.is_smooth_in(each) for each in self.wrt)
        self.cost = len(rows) * sum(piece.cost for piece in scheme.pieces) or 1
        self.rough = np.array([self.scheme.is_rough_in(each) for each in self.wrt])

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        points = make_points(len(set(self.coordinates)), samples, groups, self.sampler, stream)
        density = ConditionalDensity(self.scheme, Points(points.scores[self.coordinates], points.log_weight))

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            return density(self.parameters.at(theta), self.rows, self.wrt if gradient else ())

        return evaluate
