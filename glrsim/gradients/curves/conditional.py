"""Conditional estimators of a distribution: one input is integrated out, at the roots of output = z.

Write D[g, w](z) = Σ_roots w f / |∂g/∂x|, the density of a level g weighted by w, given the other inputs.

| curve              | estimator                                                                        |
| density            | D[g, 1]                                                                          |
| cdf                | 1{g ≤ z} + Σ_roots sign(∂g/∂x) (F(root) − 1{x ≤ root})                           |
| cdf derivative     | D[g, −∂g/∂θ] + the terms for shapes, counts and jumps of `cdf_jumps`             |
| density derivative | D[g, 1] differentiated along the root; if θ moves a jump of it, Σ D[level, w]    |
|                    | over the GLR terms of the cdf derivative, whose edge terms hold what that misses |

Each term that the cdf adds has mean zero, and their sum removes all dependence on the pivot wherever the
output is continuous. D[g, 1] is also the mean of the GLR estimator over its pivot: the conditional GLR.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.branches import where
from glrsim.conditioning.pieces import Piece, Scheme
from glrsim.conditioning.schemes import MIX, make_scheme
from glrsim.conditioning.weights import Term
from glrsim.distributions.inputs import shape_values
from glrsim.errors import NotApplicableError
from glrsim.gradients.curves.base import CDF, DENSITY, Curve, Output
from glrsim.gradients.curves.cdf_jumps import score_and_crossings
from glrsim.gradients.curves.validity import (
    glr_terms,
    passes_samples,
    pivot_names,
    refuse_ties,
    require_live_pivots,
)
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.rows.conditional import PieceIntegrand
from glrsim.likelihood.rows.root_grid import why_roots_are_missed
from glrsim.models.process.observation import OBSERVED
from glrsim.numerics.averaging import Chunk
from glrsim.numerics.moments import Moments
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Step

_BLOCK = 1 << 15  # (point, sample) pairs at a time, so that the temporaries stay in cache
_LEAST_LOG_DENSITY = -600.0  # exp is many times slower where it underflows
_BASELINE_SAMPLES = 1 << 14


class _Roots(PieceIntegrand):
    """Adds one piece's D[g, w] to the curves that have a weight. The weight of the cdf is not used."""

    def __init__(
        self, output: Output, scheme: Scheme, piece: Piece, weights: dict[int, sp.Expr], cdf: int
    ) -> None:
        assert piece.pivot
        observation, self.pivot = output.observation, piece.pivot
        super().__init__(scheme, piece, ())
        self.values, self.rows, self.cdf = output.values, list(weights), cdf
        self.used = [observation.inputs.index(each) for each in scheme.sampled]
        self.own = observation.inputs.index(piece.pivot)
        (self.shape,) = shape_values([piece.pivot], observation.parameters, output.values)
        x, root = piece.pivot.standard, sp.Symbol("[root]", real=True)
        applies = where(piece.conditions, sp.S.One)
        direction = 2 * Step(piece.output.diff(x)) - 1 if cdf >= 0 else sp.S.Zero
        exprs = [
            sp.S(each).xreplace({x: root})
            for each in (piece.log_density(), applies, direction, *weights.values())
        ]
        self.evaluate = vectorised(exprs, observation.parameters, observation.standards, [root, OBSERVED])

    def roots_at(self, at: Floats, standards: Floats) -> Iterator[tuple[Any, Any]]:
        used = standards[self.used] if self.used else np.empty((0, 1))
        return self.roots(Rows(at, np.empty((0, len(at)))), (self.values, [at[:, None]], used))

    def add(self, at: Floats, standards: Floats, totals: Floats) -> None:
        """`totals` is (curves, points, samples)."""
        for root, exists in self.roots_at(at, standards):
            log_density, applies, direction, *weights = self.evaluate(
                self.values, standards, [root, at[:, None]]
            )
            exists = exists & np.greater(applies, 0)
            counted = exists & (log_density > _LEAST_LOG_DENSITY)
            density = np.exp(np.where(counted, log_density, 0.0))
            for row, weight in zip(self.rows, weights, strict=True):
                totals[row] += np.where(counted, density * weight, 0.0)
            if self.cdf >= 0:
                exists = exists & np.isfinite(root + direction)
                # The indicators cancel first, and exactly, which leaves a tiny probability its digits.
                totals[self.cdf] -= np.where(exists & (standards[self.own] <= root), direction, 0.0)
                cdf = self.pivot.law.standard.cdf
                assert cdf  # a pivot is continuous
                below = cdf(root, *self.shape)
                totals[self.cdf] += np.where(exists, direction * below, 0.0)


class Conditioning:
    """The curves by one scheme. Raises NotApplicableError with a clause that says why not."""

    def __init__(self, output: Output, curves: Sequence[Curve], scheme: Scheme) -> None:
        self.output, self.curves, self.scheme = output, tuple(curves), scheme
        self.pivot = MIX if any(piece.rivals for piece in scheme.pieces) else next(iter(scheme.pivots), MIX)
        if not scheme.pivots:
            raise NotApplicableError("the output has no density")
        require_live_pivots(output, scheme)
        if reason := why_roots_are_missed(scheme, output.values):
            raise NotApplicableError(reason)
        self.weights: dict[Scheme, dict[Piece, dict[int, sp.Expr]]] = {}
        self.indicated: list[tuple[int, Term]] = []  # terms 1{level ≤ z} weight, with their curves
        self.scores: dict[int, sp.Expr] = {}  # weights of 1{output ≤ z} − F(z)
        for row, curve in enumerate(curves):
            self._plan(row, curve)

    def _plan(self, row: int, curve: Curve) -> None:
        scheme, wrt = self.scheme, curve.parameter
        if curve == CDF:
            self.indicated.append((row, Term(self.output.observation.standard_output, sp.S.One)))
            # One pivot only: a second would leave a variance that rests on rare joint events.
            names = [piece.pivot.name for piece in scheme.pieces if piece.pivot]
            self._weigh(scheme, row, lambda piece: sp.S.Zero, only=max(names, key=names.count))
            return
        if curve == DENSITY:
            self._weigh(scheme, row, lambda piece: sp.S.One)
            return
        assert wrt is not None
        # The flow across a pole has terms of its own, for the cdf alone.
        cliffs = self.output.ramps + self.output.poles * curve.of_density
        if (zero := passes_samples(cliffs, scheme, wrt)) is not None:
            raise NotApplicableError(f"'{wrt}' moves a pole or a very steep rise, where {show(zero)} is 0")
        if not curve.of_density:
            self._weigh(scheme, row, lambda piece: -piece.output.diff(wrt))
            score, crossings = score_and_crossings(self.output.observation, wrt, self.output.poles)
            refuse_ties(self.output, [term.level for term in crossings], wrt)
            self.indicated += [(row, term) for term in crossings]
            if score != 0:
                self.scores[row] = score
        elif not scheme.is_rough_in(wrt):
            self._weigh(scheme, row, lambda piece: piece.score(wrt))
        else:
            self._plan_through_glr(row, Curve(parameter=wrt))

    def _plan_through_glr(self, row: int, curve: Curve) -> None:
        for pivot in dict.fromkeys([*self.scheme.pivots, *pivot_names(self.output)]):
            try:
                terms = [t for t in glr_terms(self.output, curve, pivot) if not t.level.is_infinite]
                schemes = [
                    make_scheme(replace(self.output.observation, output=t.level), self.pivot) for t in terms
                ]
                for scheme in schemes:
                    require_live_pivots(self.output, scheme)
            except NotApplicableError:
                continue
            for term, scheme in zip(terms, schemes, strict=True):
                self._weigh(scheme, row, lambda piece, weight=term.weight: weight)  # type: ignore[misc]
            return
        raise NotApplicableError(
            f"'{curve.parameter}' may move a jump of the conditional density, and glr cannot make up for it"
        )

    def _weigh(self, scheme: Scheme, row: int, weight: Callable[[Piece], sp.Expr], only: str = "") -> None:
        for piece in (each for each in scheme.pieces if each.pivot and only in ("", each.pivot.name)):
            weights = self.weights.setdefault(scheme, {}).setdefault(piece, {})
            weights[row] = weights.get(row, 0) + weight(piece)

    @property
    def cost(self) -> int:
        return sum(piece.cost for pieces in self.weights.values() for piece in pieces)

    @cached_property
    def _pieces(self) -> list[_Roots]:
        cdf = self.curves.index(CDF) if CDF in self.curves else -1
        return [
            _Roots(
                self.output,
                scheme,
                piece,
                {r: w for r, w in weights.items() if w != 0},
                cdf if cdf in weights else -1,
            )
            for scheme, pieces in self.weights.items()
            for piece, weights in pieces.items()
        ]

    @cached_property
    def _pilot(self) -> Floats:
        """Sorted outputs. Their cdf is a baseline, which a score's mean of zero allows."""
        return np.sort(self.output.simulate(self.output.standards(self.output.pilot(_BASELINE_SAMPLES))))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pieces"}

    def most_roots(self, at: Floats, standards: Floats) -> int:
        """Of any piece whose roots are searched for, at any of these points and samples."""
        with np.errstate(all="ignore"):
            return max((len(list(x.roots_at(at, standards))) for x in self._pieces if x.numeric), default=0)

    def blocks(self, at: Floats, standards: Floats) -> Iterator[Floats]:
        """(curves, a few points, samples), for the points in order."""
        output, draws = self.output, list(standards)
        level, *scores = output.evaluate([output.observation.standard_output, *self.scores.values()], draws)
        terms = [(row, *output.evaluate([term.level, term.weight], draws)) for row, term in self.indicated]
        height = max(1, _BLOCK // len(level))
        for start in range(0, len(at), height):
            points = at[start : start + height]
            totals = np.zeros((len(self.curves), len(points), len(level)))
            with np.errstate(all="ignore"):
                for row, own_level, weight in terms:
                    totals[row] += np.heaviside(points[:, None] - own_level, 1.0) * weight
                for row, score in zip(self.scores, scores, strict=True):
                    baseline = np.searchsorted(self._pilot, points) / len(self._pilot)
                    totals[row] += ((level <= points[:, None]) - baseline[:, None]) * score
                for piece in self._pieces:
                    piece.add(points, standards, totals)
            yield totals


class ConditionalCurves:
    """One candidate for each way of conditioning."""

    pilot_samples = 1 << 11
    chunk = 1 << 13

    def __init__(self, ways: Sequence[Conditioning]) -> None:
        self.ways, self.output, self.curves = ways, ways[0].output, ways[0].curves
        self.has_step = any(len({piece.pivot for piece in way.scheme.pieces}) > 1 for way in ways)
        self.candidates, self.dimensions = len(ways), len(self.output.observation.inputs)

    def _blocks(self, at: Floats, chunk: Chunk) -> Iterator[tuple[Floats, ...]]:
        standards = np.array(self.output.standards(chunk), dtype=float)
        return zip(*(way.blocks(at, standards) for way in self.ways), strict=True)

    def covariance(self, at: Floats, chunk: Chunk) -> Floats:
        found = []
        for block in self._blocks(at, chunk):
            values = np.stack(block, axis=2)
            with np.errstate(all="ignore"):
                values -= values.mean(-1, keepdims=True)
                found.append(values @ values.swapaxes(-1, -2) / chunk.size)
        return np.concatenate(found, axis=1)

    def moments(self, at: Floats, shares: Floats, chunk: Chunk) -> Moments:
        table, start = np.empty((4, len(self.curves), len(at))), 0
        for block in self._blocks(at, chunk):
            span, mixed = slice(start, start := start + block[0].shape[1]), block[0]
            if self.candidates > 1:
                mixed = np.einsum("kctm,ctk->ctm", np.array(block), shares[:, span])
            found = Moments.of(mixed.reshape(-1, chunk.size))
            table[:, :, span] = np.reshape([found.mean, found.m2, found.m3, found.m4], (4, len(mixed), -1))
        return Moments(chunk.size, *table.reshape(4, -1))
