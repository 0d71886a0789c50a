"""Joins a step's substeps into one, by products of matrices that carry their derivatives.

Such a matrix is (T or 1, W, rows, columns), with W as in `Duals`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.likelihood.forward.states import FiniteSystem
from glrsim.likelihood.kalman.system import GaussianStep, LinearSystem
from glrsim.likelihood.series.coefficients import Duals, coefficients
from glrsim.likelihood.series.dynamics import Dynamics
from glrsim.likelihood.series.known import KnownRows

Gaussian = tuple[Floats, Floats, Floats]  # the offsets, the slopes and the noise's covariance
Step = TypeVar("Step")


def places_of(entries: Any) -> Ints:
    """(entries, 2): the row and the column of each."""
    return np.array(list(entries), dtype=np.int64).reshape(-1, 2)


class GaussianSteps:
    """The coefficients of a whole step, for the Kalman filter."""

    def __init__(self, system: LinearSystem, dynamics: Dynamics) -> None:
        self.steps, self.repeats = [system.step, *filter(None, [system.substep])], dynamics.repeats
        self.coefficients = [coefficients(x.coefficients, x.positive, dynamics) for x in self.steps]
        self.hidden, size = len(dynamics.hidden), len(system.step.offsets)
        self.places = places_of(system.step.slopes), places_of(system.step.covariance)
        if self.repeats:
            self.places = places_of(np.ndindex(size, self.hidden)), np.transpose(np.tril_indices(size)).copy()

    def __call__(self, known: KnownRows, gradient: bool) -> tuple[Duals, Any]:
        """With the least margin, as from `Coefficients`."""
        found = [each(known, gradient) for each in self.coefficients]
        if not self.repeats:
            return found[0]
        last, one = (self._matrices(step, own[0]) for step, own in zip(self.steps, found, strict=True))
        offsets, slopes, covariance = _followed(_repeated(one, self.repeats, _followed), last)
        i, j = self.places[1].T
        whole = _duals(
            [offsets[..., 0], slopes.reshape(*slopes.shape[:2], -1), covariance[..., i, j]], known.size
        )
        return whole, np.minimum(found[0][1], found[1][1])

    def _matrices(self, step: GaussianStep, duals: Duals) -> Gaussian:
        size, middle = len(step.offsets), len(step.offsets) + len(step.slopes)
        lower = _matrix(duals, middle, places_of(step.covariance), (size, size))
        return (
            _matrix(duals, 0, places_of(np.ndindex(size, 1)), (size, 1)),
            _matrix(duals, size, places_of(step.slopes), (size, self.hidden)),
            lower + np.tril(lower, -1).swapaxes(-1, -2),
        )


class FiniteSteps:
    """The chances of a whole step's moves, in the order of `FiniteSystem.whole_moves`."""

    def __init__(self, system: FiniteSystem, dynamics: Dynamics) -> None:
        chances, self.repeats = (*system.moves.values(), *system.submoves.values()), dynamics.repeats
        self.coefficients = coefficients(chances, tuple(dict.fromkeys([*chances, *system.limits])), dynamics)
        endings = {each: k for k, each in enumerate(system.endings)}
        self.last = places_of((move.source, endings[move[1:]]) for move in system.moves)
        self.others, self.shape = places_of(system.submoves), (len(system.values), len(endings))

    def __call__(self, known: KnownRows, gradient: bool) -> tuple[Duals, Any]:
        """With the least margin, as from `Coefficients`."""
        found, margin = self.coefficients(known, gradient)
        if not self.repeats:
            return found, margin
        one = _matrix(found, len(self.last), self.others, (self.shape[0], self.shape[0]))
        whole = _product(_repeated(one, self.repeats, _product), _matrix(found, 0, self.last, self.shape))
        return _duals([whole.reshape(*whole.shape[:2], -1)], known.size), margin


def _repeated(one: Step, times: int, join: Callable[[Step, Step], Step]) -> Step:
    """By repeated squaring."""
    if times == 1:
        return one
    half = _repeated(join(one, one), times // 2, join)
    return join(half, one) if times % 2 else half


def _followed(first: Gaussian, second: Gaussian) -> Gaussian:
    offsets, slopes, covariance = second
    spread = _product(_product(slopes, first[2]), slopes.swapaxes(-1, -2))
    return offsets + _product(slopes, first[0]), _product(slopes, first[1]), covariance + spread


@np.errstate(all="ignore")
def _product(a: Floats, b: Floats) -> Floats:
    found = a[:, :1] @ b
    found[:, 1:] += a[:, 1:] @ b[:, :1]
    return found


def _matrix(duals: Duals, first: int, places: Ints, shape: tuple[int, int]) -> Floats:
    """With the entries from `first` on at these places."""
    is_own = (duals.varying >= first) & (duals.varying < first + len(places))
    own = Duals(duals.table[first : first + len(places)], duals.varying[is_own] - first, duals.by_row[is_own])
    entries = own.whole().T
    matrix = np.zeros((*entries.shape[:2], *shape))
    matrix[..., places[:, 0], places[:, 1]] = entries
    return matrix


def _duals(blocks: Sequence[Floats], rows: int) -> Duals:
    """From blocks of entries, each (T or 1, W, entries)."""
    table = np.concatenate([each[0].T for each in blocks])
    varying = np.flatnonzero(np.concatenate([np.full(each.shape[2], len(each) > 1) for each in blocks]))
    by_row = np.concatenate(
        [np.empty((0, table.shape[1], rows)), *(each.T for each in blocks if len(each) > 1)]
    )
    return Duals(np.ascontiguousarray(table), varying, np.ascontiguousarray(by_row))
