"""The conditional estimator: the density of the output given all inputs but a pivot, averaged."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.branches import Guard
from glrsim.conditioning.pieces import Piece, Scheme
from glrsim.data.dataset import ATOM_ROUNDING
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.rows.average import RowAverage
from glrsim.likelihood.rows.numeric_roots import NumericRoots
from glrsim.models.process.observation import OBSERVED
from glrsim.numerics.points import Points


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
            for root in self.numeric(rows.observed, values, rows.context, samples):
                yield root, ~np.isnan(root)
        for solve, guards in self.solvers:
            root, *surfaces = solve(*arguments)
            yield root, _holding(guards, surfaces, True)


def is_on(observed: Floats, atom: Floats) -> Bools:
    """Whether a value is that of an atom, but for rounding."""
    return np.isclose(observed, atom, rtol=ATOM_ROUNDING, atol=0)


def _holding(guards: Sequence[Guard], surfaces: Sequence[Any], so_far: Any) -> Any:
    for guard, surface in zip(guards, surfaces, strict=True):
        holds = np.greater_equal(surface, 0) if guard.closed else np.greater(surface, 0)
        so_far = holds if so_far is True else so_far & holds
    return so_far


@lru_cache(maxsize=64)
def integrands(scheme: Scheme, wrt: tuple[sp.Symbol, ...]) -> list[PieceIntegrand]:
    return [PieceIntegrand(scheme, piece, wrt) for piece in scheme.pieces]


class ConditionalDensity(RowAverage):
    """Densities and their derivatives on one fixed set of points.

    Where a row equals an atom of the output, its probability stands in for the density.
    """

    def __init__(self, scheme: Scheme, points: Points) -> None:
        super().__init__(scheme.observation, scheme.sampled, points)
        self.scheme = scheme

    def _pieces(
        self, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...]
    ) -> Iterator[tuple[PieceIntegrand, Any]]:
        observation, every = self.scheme.observation, integrands(self.scheme, wrt)
        on_atom = np.zeros(len(rows), dtype=bool)
        for integrand in (each for each in every if each.piece.pivot is None):
            locate = vectorised([integrand.piece.output], observation.parameters, observation.context)
            matches = is_on(rows.observed, locate(values, rows.context)[0])
            on_atom |= matches
            yield integrand, np.flatnonzero(matches)
        yield from ((each, np.flatnonzero(~on_atom)) for each in every if each.piece.pivot)
