"""What second derivatives share, whatever the model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError
from glrsim.estimator.plan import Quantity
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.sampling.differences import STENCILS

MOST_SECOND_ORDER = 20  # parameters, whose 210 pairs are each derived apart


def require_few(wrt: Sequence[str]) -> None:
    if len(wrt) > MOST_SECOND_ORDER:
        raise InputError(
            f"second derivatives take {MOST_SECOND_ORDER} parameters at most, and there are {len(wrt)}. "
            "Name fewer under 'wrt'.",
            ("order",),
        )


def pairs(wrt: Sequence[str]) -> list[tuple[str, str]]:
    """The Hessian's upper triangle, by rows."""
    return list(combinations_with_replacement(wrt, 2))


def second_quantity(a: str, b: str, at: float | None = None) -> Quantity:
    return Quantity("second_derivative", a if a == b else f"{a}, {b}", at)


def difference_of_gradient(
    integrand_at: Callable[[Floats], Integrand], values: Floats, index: int, step: float
) -> Integrand:
    """The central difference of each row in one parameter, on common numbers."""
    stencil = STENCILS["central"]
    sides = [integrand_at(each) for each in stencil.points(values, index, step)]

    def differences(chunk: Chunk) -> Floats:
        seed = chunk.generator.integers(1 << 63)
        rows = [each.values(replace(chunk, generator=np.random.default_rng(seed))) for each in sides]
        return stencil.apply(np.array(rows), step)

    return replace(sides[0], values=differences)
