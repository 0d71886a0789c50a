"""What second derivatives share, whatever the model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, RunError
from glrsim.gradients.estimator import Quantity
from glrsim.numerics.differences import Stencil

_FOURTH_ORDER = Stencil((-1, -0.5, 0.5, 1), (1 / 6, -4 / 3, 4 / 3, -1 / 6), 4)
_FROM_THE_RIGHT = Stencil((0, 1, 2, 3), (-11 / 6, 3, -3 / 2, 1 / 3), 3)  # at a parameter's lowest value
_FROM_THE_LEFT = Stencil((0, -1, -2, -3), (11 / 6, -3, 3 / 2, -1 / 3), 3)
_STEP = 2e-4  # of a parameter's size: rounding and curvature both leave six digits or more
MOST_SECOND_ORDER = 20  # parameters, whose 210 pairs are each derived apart


def require_few(wrt: Sequence[str]) -> None:
    if len(wrt) > MOST_SECOND_ORDER:
        raise InputError(
            f"second derivatives take {MOST_SECOND_ORDER} parameters at most, and there are {len(wrt)}. "
            "MeasureName fewer under 'wrt'.",
            ("order",),
        )


def pairs(wrt: Sequence[str]) -> list[tuple[str, str]]:
    """The Hessian's upper triangle, by rows."""
    return list(combinations_with_replacement(wrt, 2))


def second_quantity(a: str, b: str, at: float | None = None) -> Quantity:
    return Quantity("second_derivative", a if a == b else f"{a}, {b}", at)


def pair_rows(hessian: Floats) -> Floats:
    """In the order of `pairs`, from (P, P, ...) whose two halves estimate the same."""
    return ((hessian + hessian.swapaxes(0, 1)) / 2)[np.triu_indices(len(hessian))]


def exact_curvature(
    mean_at: Callable[[Floats], Floats], parameters: Mapping[str, float], wrt: Sequence[str]
) -> Floats:
    """`mean_at` gives the mean and its derivatives in `wrt`, and raises InputError where there are none."""
    values, names = np.array(list(parameters.values()), dtype=float), list(parameters)

    def slopes(name: str) -> Floats:
        step = _STEP * (abs(parameters[name]) or 1.0)
        for stencil in (_FOURTH_ORDER, _FROM_THE_RIGHT, _FROM_THE_LEFT):
            with suppress(InputError):
                points = stencil.points(values, names.index(name), step)
                return stencil.apply(np.array([mean_at(each)[1:] for each in points]), step)
        raise RunError(f"the model is undefined on both sides of this value of '{name}'. Remove 'order'.")

    return pair_rows(np.reshape(list(map(slopes, wrt)), (len(wrt), len(wrt))))
