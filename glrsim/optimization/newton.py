"""The Hessian near an optimum, from gradients on common numbers, and the Newton step that it gives.

With H the Lagrangian's Hessian in the free decisions and A the binding constraints' gradients, a change
(δg, δc) in its gradient and in their values moves decisions and multipliers by −[[H, A'], [A, 0]]⁻¹ (δg, δc).
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from glrsim.arrays import Bools, Floats
from glrsim.optimization.evaluation import Evaluate, Evaluation, spread
from glrsim.optimization.kkt import CLEAR_ERRORS, NEAR_ERRORS, KktPoint, tolerance

STEP = 0.05  # of a decision's scale, to begin with
_NONLINEAR = 0.04  # of the trapezoid rule's error, at which a central difference is off by about 5%
_NOISY = 0.15  # the relative error that makes a step wider
_NARROWINGS, _NARROWER = 6, 4  # how often a step may change, and by what factor
WIDENINGS, _WIDER = 3, 3
_KINK = 1e-3  # of a decision's scale: a gradient that still bends within this step has a jump
_SINGULAR = 1e-3  # of the curvature along the axes; differences of the gradient resolve no less
_SHARE_OF_FLAT = 0.05  # of a flat direction, at which a decision is no longer determined


@dataclass(frozen=True, eq=False)
class Hessians:
    x: Floats
    hessians: Floats  # (groups, rows, decisions, decisions)
    mixed: Floats  # (groups, rows, decisions, uncertain parameters)
    steps: Floats  # within which the gradient is about linear
    is_kinked: Bools  # where no step was that small
    paths: int

    def serves(self, kkt: KktPoint) -> bool:
        """Whether it was measured near this point, and is clear of its noise."""
        diagonal = np.einsum("r,grdd->gd", kkt.weights, self.hessians)
        is_clear = spread(diagonal) <= _NOISY / 3 * abs(diagonal.mean(0))
        return bool((abs(kkt.point.x - self.x) <= self.steps / 4).all() and is_clear[kkt.is_free].all())


@dataclass(frozen=True)
class _Column:
    step: float
    slopes: Floats  # (groups, rows, decisions + uncertain parameters), differentiated in this decision
    is_nonlinear: bool
    is_faint: bool


def measure_curvature(evaluate: Evaluate, kkt: KktPoint, is_small: bool, widenings: int) -> Hessians | None:
    """None if the model is undefined there. A small sample starts with longer steps."""
    space, x = kkt.space, kkt.point.x
    if (centre := evaluate(x)) is None:
        return None
    steps, is_kinked = STEP * space.scale(x) * _WIDER**is_small, np.zeros(len(x), dtype=bool)
    found = np.zeros((*centre.slopes.shape, len(x) + centre.input_slopes.shape[2]))
    is_pinned = kkt.is_binding.sum() >= kkt.is_free.sum()  # so that curvature decides nothing
    for index in np.flatnonzero(~space.is_whole).tolist():
        own = widenings if kkt.is_free[index] and not is_pinned else 0
        column = _best_column(evaluate, centre, kkt, index, steps[index], own)
        if column is None:
            return None
        found[:, :, index], steps[index] = column.slopes, column.step
        is_kinked[index] = column.is_nonlinear and column.step < _KINK * space.scale(x)[index]
    square = found[..., : len(x)]
    return Hessians(
        x, (square + square.swapaxes(2, 3)) / 2, found[..., len(x) :], steps, is_kinked, centre.paths
    )


def _best_column(
    evaluate: Evaluate, centre: Evaluation, kkt: KktPoint, index: int, step: float, widenings: int
) -> _Column | None:
    """At a step that is long enough to show the curvature, and short enough to keep it constant."""
    measure = partial(_column, evaluate, centre, kkt, index)
    best = measure(step)
    if best is None or best.is_nonlinear:
        for _ in range(_NARROWINGS):
            column = measure(step := step / _NARROWER)
            if best and column and column.is_faint and not column.is_nonlinear:
                break
            if (best := column or best) and not best.is_nonlinear:
                break
        return best
    for _ in range(widenings):
        column = measure(_WIDER * best.step) if best.is_faint else None
        if column is None or column.is_nonlinear:
            break
        best = column
    return best


def _column(evaluate: Evaluate, centre: Evaluation, kkt: KktPoint, index: int, step: float) -> _Column | None:
    ends, (low, high) = [], kkt.space.limits
    for way in (-1, 1):
        x = centre.x.copy()
        x[index] = np.clip(x[index] + way * step, low[index], high[index])
        if (abs(kkt.space.snapped(x) - x) > 1e-6 * step).any():  # beyond a fence
            x = centre.x
        if (end := centre if x[index] == centre.x[index] else evaluate(x)) is None:
            return None
        ends.append(end)
    below, above = (np.concatenate([end.slopes, end.input_slopes], axis=2) for end in ends)
    slopes = (above - below) / ((ends[1].x - ends[0].x)[index] or step)
    own = slopes[:, :, index] @ kkt.weights
    pull = abs(kkt.weights) @ abs(centre.gradient[:, index])
    is_nonlinear = False
    for end in ends:
        length = (end.x - centre.x)[index]
        trapezoid = length * (end.slopes + centre.slopes)[:, :, index] / 2
        miss = (end.values - centre.values - trapezoid) @ kkt.weights
        rounding = 1e-12 * abs(kkt.weights) @ abs(centre.value) + 1e-6 * pull * abs(length)
        allowed = _NONLINEAR * abs(own.mean()) * length**2 + CLEAR_ERRORS * spread(miss) + rounding
        is_nonlinear |= abs(miss.mean()) > allowed
    return _Column(step, slopes, bool(is_nonlinear), bool(spread(own) >= _NOISY * abs(own.mean())))


@dataclass(frozen=True, eq=False)
class NewtonStep:
    kkt: KktPoint
    curvature: Hessians

    @cached_property
    def _hessians(self) -> Floats:
        """(groups, free, free), in units of the steps."""
        free, steps = self.kkt.is_free, self.curvature.steps
        whole = np.einsum("r,grij->gij", self.kkt.weights, self.curvature.hessians)
        return (whole * np.outer(steps, steps))[:, free][:, :, free]

    @cached_property
    def _normals(self) -> Floats:
        slopes = self.kkt.point.gradient[1:] * self.curvature.steps
        return slopes[np.ix_(self.kkt.is_binding, self.kkt.is_free)]

    @cached_property
    def _directions(self) -> tuple[Floats, Floats, Bools]:
        """Columns along which the binding constraints hold, the curvature along each, and which are flat."""
        lengths = np.linalg.norm(self._normals, axis=1, keepdims=True)
        normals, hessian = self._normals / np.where(lengths > 0, lengths, 1), self._hessians.mean(0)
        tangents = linalg.null_space(normals, 1e-8) if normals.size else np.eye(len(hessian))
        sizes = np.sqrt(abs(np.diag(tangents.T @ hessian @ tangents)))
        tangents = tangents / np.where(sizes > 0, sizes, 1)
        bends, turns = np.linalg.eigh(tangents.T @ hessian @ tangents)
        directions = tangents @ turns
        noise = spread(np.einsum("ik,gij,jk->gk", directions, self._hessians, directions))
        pulls = abs(self.kkt.weights) @ abs(self.kkt.point.gradient * self.curvature.steps)
        rounding = _SINGULAR * abs(np.diag(hessian)) + 1e-9 * pulls[self.kkt.is_free]
        return directions, bends, bends <= NEAR_ERRORS * noise + rounding @ directions**2

    @cached_property
    def is_flat(self) -> Bools:
        """The decisions that can move, alone or with others, at no cost that this sample shows."""
        directions, _, is_flat = self._directions
        found = np.zeros(len(self.kkt.is_free), dtype=bool)
        shares = abs(directions[:, is_flat]) / np.linalg.norm(directions[:, is_flat], axis=0)
        found[self.kkt.is_free] = (shares > _SHARE_OF_FLAT).any(1)
        return found

    def response(self, pulls: Floats, excesses: Floats) -> tuple[Floats, Floats]:
        """The moves of decisions and multipliers, for rows of (δg, δc); none along a flat direction."""
        free, binding, steps = self.kkt.is_free, self.kkt.is_binding, self.curvature.steps
        directions, bends, is_flat = self._directions
        curved, hessian = directions[:, ~is_flat], self._hessians.mean(0)
        lengths = np.linalg.norm(self._normals, axis=1)
        lengths = np.where(lengths > 0, lengths, 1)
        inverse = np.linalg.pinv(self._normals / lengths[:, None], 1e-8) / lengths
        pull, restoring = (pulls * steps)[:, free], -excesses[:, binding] @ inverse.T
        move = restoring - ((pull + restoring @ hessian) @ curved / bends[~is_flat]) @ curved.T
        moves, prices = np.zeros(pulls.shape), np.zeros(excesses.shape)
        moves[:, free], prices[:, binding] = move * steps[free], -(pull + move @ hessian) @ inverse
        return moves, prices

    @cached_property
    def _by_group(self) -> tuple[Floats, Floats]:
        point = self.kkt.point
        return self.response(np.einsum("r,grd->gd", self.kkt.weights, point.slopes), point.values[:, 1:])

    @property
    def moves(self) -> Floats:
        """(groups, decisions): the step that each group would take."""
        return self._by_group[0]

    @property
    def multipliers(self) -> Floats:
        """(groups, constraints)."""
        return self.kkt.multipliers + self._by_group[1]

    @cached_property
    def step(self) -> Floats:
        return self.moves.mean(0)

    @cached_property
    def error(self) -> Floats:
        return spread(self.moves)

    @property
    def reach(self) -> Floats:
        """How far the model holds."""
        return self.curvature.steps * ~self.curvature.is_kinked

    @cached_property
    def is_trusted(self) -> bool:
        """Whether the step stays where the model holds, and leaves the same constraints binding."""
        kkt, point = self.kkt, self.kkt.point
        after = point.value[1:] + point.gradient[1:] @ self.step
        holds = after <= tolerance(point, kkt.space)
        presses = (self.multipliers.mean(0) >= 0) | kkt.space.is_equality
        is_short = abs(self.step) <= self.reach
        return bool(is_short[kkt.is_free].all() and holds.all() and presses.all())

    def input_slopes(self) -> tuple[Floats, Floats]:
        """Of the decisions and the multipliers in the uncertain parameters, with a row for each of those."""
        mixed = np.einsum("r,rdp->pd", self.kkt.weights, self.curvature.mixed.mean(0))
        return self.response(mixed, self.kkt.point.input_slopes.mean(0)[1:].T)
