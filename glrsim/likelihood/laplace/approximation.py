"""Laplace's approximation to the integral over standard normal effects, and its gradient."""

from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.likelihood.laplace.precision import Design, Precision
from glrsim.likelihood.rows.copies import Copies
from glrsim.streams import Stream

_STEP = 1e-3  # of a difference, in standard deviations
_SETTLED = 1e-16  # Newton's decrement, for each unknown
_ROUNDING = 1e-11  # of the height, by which a step may seem to fall
_MOST_STEPS, _MOST_HALVINGS = 100, 30


@dataclass(frozen=True)
class Mode:
    effects: Floats
    table: Floats  # there; see `CrossedRows.at`
    precision: Precision

    @property
    def height(self) -> float:
        return float(self.table[0].sum() - self.effects @ self.effects / 2)

    @property
    def loglik(self) -> float:
        return self.height - sum(self.precision.log_determinants) / 2


class CrossedRows:
    """Rows that are independent given their effects, and whose last scores are their slopes in those."""

    def __init__(self, copies: Copies, design: Design) -> None:
        self.copies, self.design = copies, design

    def at(self, theta: Floats, effects: Floats, gradient: bool = True) -> Floats:
        """From (effects, copies, rows) to the log densities, the scores, and the slopes in the effects."""
        return self.copies(np.append(theta, np.zeros(len(effects))), effects, gradient)

    def blocks(self, theta: Floats, effects: Floats, steps: Floats) -> Floats:
        """(effects, effects, rows): minus each row's second derivatives, by differences of its slopes."""
        count = len(steps)
        moves = np.diag(steps)[..., None]
        slopes = self.at(theta, effects[:, None] + np.hstack([-moves, moves]))[-count:]
        found = (slopes[:, :count] - slopes[:, count:]) / (2 * steps[:, None])
        return (found + found.swapaxes(0, 1)) / 2

    def is_gaussian(self, theta: Floats) -> bool:
        """Whether each row's log density is quadratic in the effects, as for a normal law."""
        trials, steps = (
            Stream(0).generator().normal(size=(2, *self.design.places.shape)),
            np.ones(len(self.design.places)),
        )
        one, other = (self.blocks(theta, each, steps) for each in trials)
        return bool(np.abs(one - other).max() <= 1e-9 * np.abs(one).max())

    def _point(self, theta: Floats, effects: Floats) -> tuple[Floats, float]:
        table = self.at(theta, effects[self.design.places][:, None])[:, 0]
        return table, np.nan_to_num(table[0].sum() - effects @ effects / 2, nan=-np.inf, neginf=-np.inf)

    def mode(self, theta: Floats, start: Floats) -> Mode | None:
        """By Newton's method; None if it fails. A precision is kept while it gains digits quickly."""
        design, count = self.design, len(self.design.places)
        effects, (table, height) = start, self._point(theta, start)
        precision, is_fresh, is_true, last = None, False, False, np.inf
        for _ in range(_MOST_STEPS * bool(np.isfinite(table).all())):
            if precision is None:
                steps = _STEP / np.sqrt(1 + np.abs(table[-count:]).mean(1) ** 2)
                if not np.isfinite(blocks := self.blocks(theta, effects[design.places], steps)).all():
                    return None
                (precision, is_true), is_fresh = _definite(design, blocks), True
            slope = design.summed(table[-count:]) - effects
            decrement = float(slope @ (step := precision.solve(slope)))
            if decrement <= _SETTLED * design.size:
                if not is_fresh:
                    blocks = self.blocks(theta, effects[design.places], steps)
                    is_fresh = np.abs(blocks - precision.blocks).max() <= 1e-9 * np.abs(blocks).max()
                    precision, is_true = (precision, is_true) if is_fresh else _definite(design, blocks)
                return Mode(effects, table, precision) if is_true else None
            if not is_fresh and decrement > last / 100:
                precision = None
                continue
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                new, higher = self._point(theta, effects + share * step)
                if higher >= height - _ROUNDING * abs(height) and np.isfinite(new).all():
                    break
            else:
                return None
            effects, table, height, is_fresh, last = effects + share * step, new, higher, False, decrement
        return None

    def scores(self, theta: Floats, mode: Mode, is_gaussian: bool) -> Floats:
        """(P, rows + effects), which add up to the gradient of `mode.loglik`.

        The determinant adds half of each score's Laplacian under the effects' covariance, and the same
        Laplacian of the slopes acts through the mode's move (Kristensen and others 2016). What the
        effects would absorb of a parameter's move goes from the rows to the effects, so that the outer
        product is near the information.
        """
        design, count, free = self.design, len(self.design.places), len(theta)
        reach = 1.0 if is_gaussian else _STEP  # a parabola's differences are exact, and wide ones round less
        centre = mode.effects[design.places][:, None]
        moves = reach * np.linalg.cholesky(mode.precision.covariances()).transpose(1, 2, 0)
        around = self.at(theta, centre + np.hstack([moves, -moves]))[1:]
        halves = (around.sum(1) - 2 * count * mode.table[1:]) / (2 * reach**2)
        move = mode.precision.solve(design.summed(halves[free:]))[design.places][:, None]
        step = reach / max(np.abs(move).max(), 1)
        up, down = self.at(theta, centre + step * np.hstack([move, -move]))[1 : 1 + free].swapaxes(0, 1)
        by_row = mode.table[1 : 1 + free] + halves[:free] + (up - down) / (2 * step)
        crossed = (around[:free, count:] - around[:free, :count]) / 2
        for k in reversed(range(count)):  # from along the moves to along the effects
            crossed[:, k] -= np.einsum("jt,pjt->pt", moves[k + 1 :, k], crossed[:, k + 1 :])
            crossed[:, k] /= moves[k, k]
        absorbed = np.array([mode.precision.solve(design.summed(each)) for each in crossed])
        by_row -= np.einsum("pkt,kt->pt", absorbed[:, design.places], mode.table[-count:])
        return np.hstack([by_row, absorbed * design.summed(mode.table[-count:])])


def _definite(design: Design, blocks: Floats) -> tuple[Precision, bool]:
    """Or, with False, that of the rows' convex parts alone, which still gives a step uphill."""
    try:
        return Precision(design, blocks), True
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(blocks.transpose(2, 0, 1))
        return Precision(design, np.einsum("tjm,tm,tkm->jkt", vectors, np.maximum(values, 0), vectors)), False
