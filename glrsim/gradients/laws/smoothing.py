"""Densities from samples, as the slopes of cubics through the running sums (Cattaneo, Jansson and Ma 2020).

A window spans a number of samples, so it never reaches beyond the values' range. It is halved until a cubic
fits and halving changes nothing. The narrower of the two is used, which keeps the bias inside the error.
A knot at the point takes away the bias of a kink there, which pooling would expose, and doubles the error.
So the far noisier derivatives in parameters get one only where a window has misfit.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from glrsim.arrays import Bools, Floats, Ints
from glrsim.gradients.laws.tally import Tally
from glrsim.numerics.jackknife import jackknife_error, leaving_each_out

FEWEST_SAMPLES = 64  # on each side of a window's middle, where there are so many

_NODES = np.linspace(-1.0, 1.0, 9)
_CUBIC = polynomial.polyvander(_NODES, 3)
_MISFIT = np.linalg.pinv(polynomial.polyvander(_NODES, 5))[4:]  # to the last two coefficients of a quintic
# Of the m samples in the nearer tail, the first window reaches over a multiple of m^(4/5), up to a share.
_WIDEST, _MOST_OF_TAIL, _HALVINGS = 4.0, 0.7, 9
_CHANGE = 3.5  # standard errors; seldom reached by chance in any of the rows
_BLOCK = 1 << 22  # numbers held at a time


class Smoother:
    """`values` holds the levels of all tallies, sorted. `rough` gains the points where no window served."""

    def __init__(self, tallies: Sequence[Tally], values: Floats) -> None:
        self.tallies, self.values = tallies, values
        self.rough: list[float] = []

    def slopes(
        self, at: Floats, order: int, places: Floats | None = None, side: int = 0, knot: bool = False
    ) -> Floats:
        """(replicates, rows, T): a derivative of the running sums, at `at` or each replicate's `places`.

        A `side` of 1 or −1 asks for its limit from above or below. It is 0 where no samples come near.
        `knot` asks for one whether or not a window misfits.
        """
        places = at[None] if places is None else places
        size = max(_BLOCK // (len(self.tallies) * len(self.tallies[0].total) * len(_NODES)), 1)
        blocks = [slice(first, first + size) for first in range(0, max(len(at), 1), size)]
        return np.concatenate([self._settled(at[x], order, places[:, x], side, knot) for x in blocks], axis=2)

    def reaches(self, at: Floats, side: int = 0) -> Bools:
        """Whether samples come as near to each point as they are to each other, from that side or both."""
        if not side:
            return self.reaches(at, 1) & self.reaches(at, -1)
        nearest = np.searchsorted(self.values, at) - (side < 0)
        first, further = (self.values.take(nearest + side * k, mode="clip") for k in (0, FEWEST_SAMPLES))
        is_inside = (nearest >= 0) & (nearest < len(self.values))
        return is_inside & (np.abs(first - at) <= np.maximum(np.abs(further - first), self._spacing(nearest)))

    def _spacing(self, ranks: Ints) -> Floats:
        """Next to an end of all samples, nothing further out can show that a point lies in a gap."""
        is_last = np.minimum(ranks, len(self.values) - 1 - ranks) < FEWEST_SAMPLES
        return np.where(is_last & (ranks > 0) & (ranks < len(self.values) - 1), np.inf, 0.0)

    def _settled(self, at: Floats, order: int, places: Floats, side: int, knot: bool) -> Floats:
        count, ranks = len(self.values), np.searchsorted(self.values, at)
        tail = {0: np.minimum(ranks, count - ranks), 1: (count - ranks) / 4, -1: ranks / 4}[side]
        reach = np.maximum(np.minimum(_WIDEST * tail**0.8, _MOST_OF_TAIL * tail), 2 * FEWEST_SAMPLES)
        found = np.zeros((1 + len(self.tallies), len(self.tallies[0].total), len(at)))
        open_ = np.flatnonzero(self.reaches(at, side))
        was_misfit, has_knot = np.ones(len(at), dtype=bool), np.full(len(at), knot)
        for _ in range(_HALVINGS):
            self.rough += at[open_[reach[open_] < FEWEST_SAMPLES]].tolist()
            if not len(open_ := open_[reach[open_] >= FEWEST_SAMPLES]):
                return found
            middle = ranks[open_] + side * reach[open_] - (side < 0)
            fitted, is_misfit = self._fitted(middle, reach[open_], order, places[:, open_], has_knot[open_])
            has_knot[open_] |= is_misfit
            goes_on = was_misfit[open_] | is_misfit | _is_significant(fitted - found[..., open_])
            found[..., open_], was_misfit[open_] = fitted, is_misfit
            open_, reach = open_[goes_on], reach / 2
        self.rough += at[open_].tolist()
        return found

    def _fitted(
        self, ranks: Floats, reach: Floats, order: int, places: Floats, has_knot: Bools
    ) -> tuple[Floats, Bools]:
        """The derivatives, and whether the next two powers show that a cubic does not fit."""
        ends = np.clip([ranks - reach, ranks + reach], 0, len(self.values) - 1).astype(int)
        low, high = self.values[ends]
        middle, half = (low + high) / 2, (high - low) / 2
        nodes = middle[:, None] + half[:, None] * _NODES
        place = ((places - middle) / half)[:, None]
        # Across a kink there is no second derivative to find, and the knot would only add noise.
        has_knot = has_knot & (order == 1) & (np.abs(place[0, 0]) < _NODES[-2])
        knots = np.maximum(_NODES - place[0].T, 0) ** 2 * has_knot[:, None]
        design = np.dstack([np.broadcast_to(_CUBIC, (len(nodes), *_CUBIC.shape)), knots])
        fit = np.hstack(
            [np.linalg.pinv(design)[:, :4], np.broadcast_to(_MISFIT, (len(nodes), *_MISFIT.shape))]
        )
        sums = (each.up_to(nodes) for each in self.tallies)
        powers = leaving_each_out(np.array([np.einsum("rtn,tkn->rtk", x - x[..., :1], fit) for x in sums]))
        *cubic, fourth, fifth = np.moveaxis(powers, -1, 0)
        slopes = polynomial.polyval(place, polynomial.polyder(cubic, order), tensor=False) / half**order
        return slopes, _is_significant(fourth) | _is_significant(fifth)


def _is_significant(replicates: Floats) -> Bools:
    """In any row."""
    return (np.abs(replicates[0]) > _CHANGE * jackknife_error(replicates)).any(0)
