"""Functions of time as piecewise polynomials, which one compiled kernel can integrate and invert."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from glrsim.arrays import Floats
from glrsim.errors import InputError

MOST_ENTRIES = 30_000_000

_NODES = chebyshev.chebpts1(10)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, len(_NODES) - 1)).T
_MOST_HALVINGS = 400

OfTime = Callable[[Floats], Floats]  # times (T,) to values (K, rows, T)


class Curves(NamedTuple):
    """On each piece, a polynomial in a variable that runs from −1 to 1."""

    breaks: Floats  # (pieces + 1,)
    powers: Floats  # (rows, pieces, K, degree + 1), lowest power first

    def integrated(self) -> "Curves":
        """The integrals from time 0."""
        powers = polynomial.polyint(self.powers, lbnd=-1, axis=3)
        if powers.shape[3] == 1:  # NumPy leaves the zero polynomial as it is
            powers = np.concatenate([powers, powers], axis=3)
        powers *= np.diff(self.breaks)[:, None, None] / 2
        powers[:, 1:, :, 0] += np.cumsum(powers.sum(3), axis=1)[:, :-1]
        return Curves(self.breaks, np.ascontiguousarray(powers))


def steps(sample: OfTime, breaks: Floats) -> Curves:
    """Constant on each piece, at the value that it starts with."""
    return Curves(breaks, np.ascontiguousarray(sample(breaks[:-1]).transpose(1, 2, 0)[..., None]))


def interpolate(sample: OfTime, breaks: Floats) -> Curves:
    """Halves the pieces until Chebyshev's interpolant has nine digits, or a piece holds next to no area."""
    starts, widths, held = breaks[:-1], np.diff(breaks), 0
    kept_starts, kept_values, negligible = [], [], None
    for _ in range(_MOST_HALVINGS):
        times = starts[:, None] + widths[:, None] * (_NODES + 1) / 2
        values = sample(times.ravel())
        values = values.reshape(*values.shape[:2], *times.shape)
        size = np.abs(values).max(3)
        size = np.maximum(size, 1e-4 * size.max(0)) + 1e-200  # a slope may be all rounding error
        negligible = 1e-11 * size * widths if negligible is None else negligible
        error = np.abs(values @ _TO_CHEBYSHEV[:, -2:]).max(3)
        good = ((error <= 1e-9 * size) | (error * widths <= negligible)).all((0, 1))
        kept_starts.append(starts[good])
        kept_values.append(values[:, :, good])
        if good.all():
            begins = np.concatenate(kept_starts)
            order = np.argsort(begins)
            powers = np.concatenate(kept_values, axis=2)[:, :, order] @ _TO_POWERS
            ends = np.append(begins[order], breaks[-1])
            return Curves(ends, np.ascontiguousarray(powers.transpose(1, 2, 0, 3)))
        held += kept_values[-1].size
        require_room(held + 2 * values[:, :, ~good].size)
        starts = np.concatenate([starts[~good], starts[~good] + widths[~good] / 2])
        widths, negligible = np.tile(widths[~good] / 2, 2), np.tile(negligible[:, :, ~good], 2)
    raise InputError(f"a function of 'time' has no finite integral near time {starts[0]:.6g}. Bound it.")


def require_room(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"what depends on 'time' needs a table of over {MOST_ENTRIES:,} numbers. "
            "Use fewer states, a shorter 'horizon' or a smoother function."
        )
