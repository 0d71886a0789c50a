"""Which constraints and bounds hold a point in place, and whether they balance the objective's pull."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from glrsim.arrays import Bools, Floats
from glrsim.optimization.evaluation import DecisionSpace, Evaluation, spread

NEAR_ERRORS = 2  # a constraint within this many standard errors of its limit may be binding
CLEAR_ERRORS = 3  # and beyond this many, a difference is no chance
_ROUNDING = 1e-7  # of a row's change over the decisions' scales
_UNDERFLOW = 1e-100  # a slope so far out in a tail counts as none, as its square would be 0


@dataclass(frozen=True, eq=False)
class KktPoint:
    """The Karush-Kuhn-Tucker conditions at a point, with multipliers by least squares."""

    point: Evaluation
    space: DecisionSpace
    multipliers: Floats  # (constraints,)
    is_binding: Bools
    is_free: Bools  # (decisions,): continuous, and not pressed against a bound

    @classmethod
    def at(cls, point: Evaluation, space: DecisionSpace, known: Bools | None = None) -> "KktPoint":
        """`known` marks constraints that were binding nearby."""
        x, scale, (low, high) = point.x, space.scale(point.x), space.bounds(point.x)
        pulls = point.gradient * scale
        is_near = space.is_equality | (point.value[1:] >= -tolerance(point, space))
        is_near = (is_near if known is None else is_near | known) & (abs(pulls[1:]) > _UNDERFLOW).any(1)
        walls = np.vstack([-np.eye(len(x))[x <= low], np.eye(len(x))[x >= high]])
        normals = np.vstack([pulls[1:][is_near], -pulls[1:][is_near & space.is_equality], walls])
        weights = np.zeros(len(normals))
        if len(normals) and (abs(pulls[0]) > _UNDERFLOW).any():
            lengths, size = np.linalg.norm(normals, axis=1), np.linalg.norm(pulls[0])
            weights = optimize.nnls((normals.T / lengths), -pulls[0] / size, maxiter=100 * len(normals))[0]
            weights *= size / lengths
        multipliers, near = np.zeros(len(is_near)), int(is_near.sum())
        multipliers[is_near] = weights[:near]
        multipliers[is_near & space.is_equality] -= weights[near : len(weights) - len(walls)]
        is_pressed = weights[len(weights) - len(walls) :] @ abs(walls) > 0
        is_binding = is_near & ((multipliers != 0) | space.is_equality)
        return cls(point, space, multipliers, is_binding, ~is_pressed & (low < high))

    @cached_property
    def weights(self) -> Floats:
        """Of the rows in the Lagrangian."""
        return np.concatenate([[1.0], self.multipliers])

    @cached_property
    def lagrangian(self) -> Floats:
        """(groups,): to first order, the objective once the binding constraints hold exactly."""
        return self.point.values @ self.weights

    @cached_property
    def excess(self) -> Floats:
        """Of each constraint, beyond what a small move of the free decisions would mend."""
        value, space = self.point.value[1:], self.space
        can_mend = self.point.gradient[1:, self.is_free].any(1)
        allowed = np.where(can_mend, tolerance(self.point, space), rounding(self.point, space))
        return np.maximum(np.where(space.is_equality, abs(value), value) - allowed, 0)

    @cached_property
    def rank(self) -> tuple[float, float]:
        """Lower is better: feasibility first."""
        return float(self.excess.sum()), float(self.lagrangian.mean())

    @property
    def is_broken(self) -> Bools:
        return self.excess > CLEAR_ERRORS * self.point.error[1:]

    @property
    def is_doubtful(self) -> Bools:
        """Constraints that no decision can mend, and that this sample cannot show to hold or to fail."""
        is_close = abs(self.point.value[1:]) < CLEAR_ERRORS * self.point.error[1:]
        return is_close & ~self.point.gradient[1:, self.is_free].any(1)

    @cached_property
    def is_stationary(self) -> bool:
        """Whether this sample's noise hides all that is left to gain."""
        slopes = np.einsum("r,grd->gd", self.weights, self.point.slopes)
        scale = self.space.scale(self.point.x)
        pull = (abs(self.weights) @ abs(self.point.gradient) * scale).max()
        allowed = spread(slopes) + (_ROUNDING * pull + _ROUNDING**1.5 * abs(self.point.value[0])) / scale
        return not self.excess.any() and bool((abs(slopes.mean(0)) <= allowed)[self.is_free].all())


def rounding(point: Evaluation, space: DecisionSpace) -> Floats:
    return _ROUNDING * abs(point.gradient[1:]) @ space.scale(point.x) + 1e-12


def tolerance(point: Evaluation, space: DecisionSpace) -> Floats:
    """How near to its limit each constraint can be told from it. One path's worth, if every group agrees."""
    is_simulated = spread(point.slopes[:, 1:]).any(1) & (point.error[1:] == 0)
    is_probability = is_simulated & (abs(point.value[1:]) < 1)
    return NEAR_ERRORS * point.error[1:] + rounding(point, space) + is_probability / point.paths
