"""The optimum of the quadratic model at a point, and how it moves with the sample and the parameters.

With H the Lagrangian's Hessian in the free decisions and A the binding constraints' gradients, a change
(δg, δc) in its gradient and in their values moves decisions and multipliers by −[[H, A'], [A, 0]]⁻¹ (δg, δc).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from glrsim.arrays import Bools, Floats
from glrsim.optimizing.balance import NEAR_ERRORS, Balance, tolerance
from glrsim.optimizing.curvature import Hessians
from glrsim.optimizing.evaluation import spread

_SINGULAR = 1e-3  # of the curvature along the axes; differences of the gradient resolve no less
_SHARE_OF_FLAT = 0.05  # of a flat direction, at which a decision is no longer determined


@dataclass(frozen=True, eq=False)
class NewtonStep:
    balance: Balance
    curvature: Hessians

    @cached_property
    def _hessians(self) -> Floats:
        """(groups, free, free), in units of the steps."""
        free, steps = self.balance.is_free, self.curvature.steps
        whole = np.einsum("r,grij->gij", self.balance.weights, self.curvature.hessians)
        return (whole * np.outer(steps, steps))[:, free][:, :, free]

    @cached_property
    def _normals(self) -> Floats:
        slopes = self.balance.point.gradient[1:] * self.curvature.steps
        return slopes[np.ix_(self.balance.is_binding, self.balance.is_free)]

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
        pulls = abs(self.balance.weights) @ abs(self.balance.point.gradient * self.curvature.steps)
        rounding = _SINGULAR * abs(np.diag(hessian)) + 1e-9 * pulls[self.balance.is_free]
        return directions, bends, bends <= NEAR_ERRORS * noise + rounding @ directions**2

    @cached_property
    def is_flat(self) -> Bools:
        """The decisions that can move, alone or with others, at no cost that this sample shows."""
        directions, _, is_flat = self._directions
        found = np.zeros(len(self.balance.is_free), dtype=bool)
        shares = abs(directions[:, is_flat]) / np.linalg.norm(directions[:, is_flat], axis=0)
        found[self.balance.is_free] = (shares > _SHARE_OF_FLAT).any(1)
        return found

    def response(self, pulls: Floats, excesses: Floats) -> tuple[Floats, Floats]:
        """The moves of decisions and multipliers, for rows of (δg, δc); none along a flat direction."""
        free, binding, steps = self.balance.is_free, self.balance.is_binding, self.curvature.steps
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
        point = self.balance.point
        return self.response(np.einsum("r,grd->gd", self.balance.weights, point.slopes), point.values[:, 1:])

    @property
    def moves(self) -> Floats:
        """(groups, decisions): the step that each group would take."""
        return self._by_group[0]

    @property
    def multipliers(self) -> Floats:
        """(groups, constraints)."""
        return self.balance.multipliers + self._by_group[1]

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
        balance, point = self.balance, self.balance.point
        after = point.value[1:] + point.gradient[1:] @ self.step
        holds = after <= tolerance(point, balance.space)
        presses = (self.multipliers.mean(0) >= 0) | balance.space.is_equality
        is_short = abs(self.step) <= self.reach
        return bool(is_short[balance.is_free].all() and holds.all() and presses.all())

    def input_slopes(self) -> tuple[Floats, Floats]:
        """Of the decisions and the multipliers in the uncertain parameters, with a row for each of those."""
        mixed = np.einsum("r,rdp->pd", self.balance.weights, self.curvature.mixed.mean(0))
        return self.response(mixed, self.balance.point.input_slopes.mean(0)[1:].T)
