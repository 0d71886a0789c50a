"""The likelihood of crossed effects: Laplace's approximation, corrected by importance sampling.

Given the other factors, the largest one's levels are independent, and quadrature integrates each out. Only
the others are drawn, in antithetic pairs; their levels have more rows, and so are nearer to normal.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from glrsim.arrays import Bools, Floats
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, RowEstimates
from glrsim.likelihood.laplace.approximation import CrossedRows, Mode
from glrsim.numerics.quadrature import gauss_hermite
from glrsim.streams import Stream

_ORDERS = (3, 5, 7, 11, 15, 21, 31, 45)
_MOST_NODES = 1_000
_AGREEMENT = 0.01  # between two orders, in the log-likelihood
_SAMPLES_PER_PAIR = 64  # a fit's samples are sized for a far noisier estimate
_STEP = 1e-3  # of a difference, in the standard errors that known effects would give
_ROWS_AT_ONCE = 2**20


def log_weights(rows: CrossedRows, theta: Floats, mode: Mode, normals: Floats, order: int) -> Floats:
    """For each column of the other factors' normals: the log of its estimate over Laplace's."""
    design, precision, width = rows.design, mode.precision, rows.design.width
    nodes, log_rule = gauss_hermite(width, order)
    log_rule = log_rule + np.square(nodes).sum(0) / 2
    offsets, found = precision.spreads @ nodes, []  # (levels, width, nodes)
    by_row, at_once = (
        offsets[design.owners].transpose(1, 2, 0),
        max(_ROWS_AT_ONCE // len(log_rule) // len(design.owners), 1),
    )
    for first in range(0, normals.shape[1], at_once):
        own = normals[:, first : first + at_once]
        centres = mode.effects + precision.shifts(own).T  # (draws, unknowns)
        effects = np.repeat(centres[:, design.places].swapaxes(0, 1)[:, :, None], len(log_rule), 2)
        effects[:width] += by_row[:, None]
        logs = rows.at(theta, effects.reshape(len(effects), -1, effects.shape[3]), False)[0]
        logs = (design.by_level @ logs.T).reshape(design.levels, len(centres), -1)
        largest = centres[:, : design.cut].T.reshape(design.levels, width, -1, 1) + offsets[:, :, None]
        logs = np.nan_to_num(logs - np.square(largest).sum(1) / 2 + log_rule, nan=-np.inf, neginf=-np.inf)
        others = np.square(own).sum(0) - np.square(centres[:, design.cut :]).sum(1)
        found.append(special.logsumexp(logs, 2).sum(0) + others / 2 - mode.height)
    return np.concatenate(found)


@dataclass(frozen=True, eq=False)
class LaplaceLikelihood(Likelihood):
    """With no `order` of quadrature it is Laplace's own. Its terms are the rows and then the effects."""

    rows: CrossedRows
    rough: Bools
    is_defined: Callable[[Floats], bool]
    is_gaussian: bool  # at the start
    on_part: Callable[[int], "LaplaceLikelihood | None"]
    order: int | None = None
    is_dear_afar = is_smooth = True

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self.order is None

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.rows.copies.size * (self.order or 1) ** self.rows.design.width / 4

    def thinned(self, rows: int) -> "LaplaceLikelihood | None":
        return self.on_part(rows)

    def mode(self, theta: Floats, last: Mode | None = None) -> Mode | None:
        with suppress(np.linalg.LinAlgError):  # rounding, at absurd values
            found = last and self.rows.mode(theta, last.effects)
            return found or self.rows.mode(theta, np.zeros(self.rows.design.size))
        return None

    def normals(self, pairs: int, stream: Stream) -> Floats:
        design = self.rows.design
        drawn = stream.generator().normal(size=(design.size - design.cut, pairs))
        return np.stack([drawn, -drawn], 2).reshape(len(drawn), 2 * pairs)

    @property
    def _orders(self) -> list[int]:
        return [x for x in _ORDERS if x**self.rows.design.width <= _MOST_NODES] or [2]

    def tuned(self, theta: Floats, samples: int, stream: Stream) -> "LaplaceLikelihood":
        """With the correction, unless none is needed, at the first order that the next one confirms."""
        if (self.is_gaussian and self.rows.is_gaussian(theta)) or not (mode := self.mode(theta)):
            return self
        orders, normals = [x for x in self._orders if x >= (self.order or 0)], self.normals(1, stream)
        found = pairwise(log_weights(self.rows, theta, mode, normals, x).mean() for x in orders)
        confirmed = (
            x for x, (one, other) in zip(orders, found, strict=False) if abs(one - other) < _AGREEMENT
        )
        order = next(confirmed, orders[-1])
        return self if order == self.order else replace(self, order=order)

    def refined(self) -> "LaplaceLikelihood | None":
        """Past the last order, the one before it shows the error."""
        if not self.order:
            return None
        finer = [x for x in self._orders if x > self.order]
        return replace(self, order=finer[0] if finer else [self.order - 1, *self._orders][-2])

    def draws(self, mode: Mode, count: int, generator: np.random.Generator) -> Floats:
        """(unknowns, count), from the normal law around the mode."""
        design, precision = self.rows.design, mode.precision
        drawn = mode.effects[:, None] + precision.shifts(
            generator.normal(size=(design.size - design.cut, count))
        )
        own = precision.spreads @ generator.normal(size=(design.levels, design.width, count))
        drawn[: design.cut] += own.reshape(-1, count)
        return drawn

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        rows, last = self.rows, list[Mode]()
        size = rows.copies.size + rows.design.size
        normals = self.normals(groups * max(samples // _SAMPLES_PER_PAIR // groups, 1), stream)

        def corrections(theta: Floats, mode: Mode | None) -> Floats:
            if not mode or not self.order:
                return np.full(groups, np.nan)
            if not len(normals):  # one factor alone leaves nothing to draw
                return log_weights(rows, theta, mode, normals[:, :1], self.order).repeat(groups)
            logs = log_weights(rows, theta, mode, normals, self.order).reshape(groups, -1)
            return special.logsumexp(logs, 1) - np.log(logs.shape[1])

        @np.errstate(all="ignore")
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            if not (mode := self.mode(theta, next(iter(last), None)) if self.is_defined(theta) else None):
                logs = rows.at(theta, np.zeros((len(rows.design.places), 1, rows.copies.size)), False)[0, 0]
                logs = np.pad(logs, (0, rows.design.size))
                logs = logs if not np.isfinite(logs).all() else logs + np.nan  # which names an impossible row
                return RowEstimates.exact(logs, np.full((size, len(theta) * gradient), np.nan))
            last[:] = [mode]
            logs = np.pad(mode.table[0], (0, rows.design.size)) + (mode.loglik - mode.table[0].sum()) / size
            scores = (
                rows.scores(theta, mode, self.is_gaussian and self.is_exact).T
                if gradient
                else np.empty((size, 0))
            )
            if self.is_exact:
                return RowEstimates.exact(logs, scores)
            here, slopes = corrections(theta, mode), np.empty((groups, scores.shape[1]))
            for k, length in enumerate(np.linalg.norm(scores, axis=0)):
                step = min(_STEP / length, _STEP * max(abs(theta[k]), 1))
                there = theta + step * (np.arange(len(theta)) == k)
                slopes[:, k] = (corrections(there, self.mode(there, mode)) - here) / step
            ratios = np.exp(here - here.max())[:, None]
            whole = RowEstimates.from_groups(ratios, (ratios * slopes)[:, None], here.max())
            return RowEstimates(
                logs + whole.log_density / size,
                scores + whole.scores / size,
                np.broadcast_to(whole.density_noise / size, (groups, size)),
                np.broadcast_to(whole.score_noise / size, (groups, *scores.shape)),
            )

        return evaluate
