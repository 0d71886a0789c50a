"""Finite-difference formulas."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stencil:
    weights: dict[int, float]  # by the number of steps taken; to be divided by the step
    order: int  # of the bias


STENCILS = {
    "forward": Stencil({0: -1.0, 1: 1.0}, 1),
    "central": Stencil({-1: -0.5, 1: 0.5}, 2),
    "second_order": Stencil({0: -1.5, 1: 2.0, 2: -0.5}, 2),
}
