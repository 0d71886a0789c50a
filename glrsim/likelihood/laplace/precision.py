"""The precision matrix of crossed effects, solved by eliminating the largest factor first.

That factor's levels share no row, so its block is block diagonal, and only the others' Schur complement is
dense.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glrsim.arrays import Floats, Ints


@dataclass(frozen=True)
class Design:
    """Which unknown each effect is in each row. The largest factor's come first, level by level."""

    places: Ints  # (effects, rows)
    width: int  # how many of the effects are the largest factor's
    levels: int  # of that factor
    size: int

    @classmethod
    def of(cls, factors: Sequence[tuple[Ints, int]]) -> "Design":
        """From each factor's levels, counted from 0, and its number of effects."""
        places, size = [], 0
        for levels, width in factors:
            places += [size + levels * width + k for k in range(width)]
            size += (levels.max() + 1) * width
        return cls(np.array(places), factors[0][1], int(factors[0][0].max() + 1), int(size))

    @property
    def cut(self) -> int:
        return self.width * self.levels

    @cached_property
    def owners(self) -> Ints:
        """Each row's level of the largest factor."""
        return self.places[0] // self.width

    @cached_property
    def by_level(self) -> sparse.csr_array:
        """(levels, rows), which sums over the largest factor's."""
        count = len(self.owners)
        return sparse.csr_array((np.ones(count), (self.owners, np.arange(count))))

    def summed(self, by_row: Floats) -> Floats:
        """From (effects, rows) to the unknowns."""
        return np.asarray(np.bincount(self.places.ravel(), by_row.ravel(), self.size), float)


class Precision:
    """The identity plus the rows' `blocks` (effects, effects, rows). Raises LinAlgError if not definite."""

    def __init__(self, design: Design, blocks: Floats) -> None:
        self.design, self.blocks = design, blocks
        width, cut, rest = design.width, design.cut, design.size - design.cut
        own, others = design.places[:width], design.places[width:] - cut
        diagonal = (design.by_level @ blocks[:width, :width].reshape(width**2, -1).T).reshape(
            -1, width, width
        )
        self.root = np.linalg.cholesky(diagonal + np.eye(width))  # (levels, width, width)
        self.inverse = np.linalg.inv(diagonal + np.eye(width))

        def matrix(values: Floats, rows: Ints, height: int) -> sparse.csr_array:
            at = tuple(np.broadcast_to(x, values.shape).ravel() for x in (rows[:, None], others[None]))
            return sparse.csr_array((values.ravel(), at), (height, rest))

        cross, steps = matrix(blocks[:width, width:], own, cut), np.arange(design.levels + 1)
        self.slopes = sparse.bsr_array((self.inverse, steps[:-1], steps), (cut, cut)).tocsr() @ cross
        schur = (matrix(blocks[width:, width:], others, rest) - cross.T @ self.slopes).toarray()
        schur[np.diag_indices(rest)] += 1
        self.lower = linalg.cholesky(schur, lower=True, overwrite_a=True, check_finite=False)

    @property
    def log_determinants(self) -> tuple[float, float]:
        """Of the largest factor's block, and of the complement."""
        return 2 * np.log(np.einsum("lkk->lk", self.root)).sum(), 2 * np.log(self.lower.diagonal()).sum()

    def solve(self, vector: Floats) -> Floats:
        own, others = np.split(vector, [self.design.cut])
        others = linalg.cho_solve((self.lower, True), others - self.slopes.T @ own, check_finite=False)
        own = np.einsum("ljk,lk->lj", self.inverse, own.reshape(self.design.levels, -1)).ravel()
        return np.concatenate([own - self.slopes @ others, others])

    def shifts(self, normals: Floats) -> Floats:
        """(unknowns, draws): the other factors from these normals, and the largest one's mean given them."""
        others = linalg.solve_triangular(self.lower, normals, trans="T", lower=True, check_finite=False)
        return np.vstack([-(self.slopes @ others), others])

    @cached_property
    def spreads(self) -> Floats:
        """(levels, width, width): roots of the largest factor's covariance, given the others."""
        return np.linalg.inv(self.root).swapaxes(1, 2)

    def covariances(self) -> Floats:
        """(rows, effects, effects): the entries of the inverse that each row touches."""
        design, width = self.design, self.design.width
        own, others = design.places[:width].T, design.places[width:].T - design.cut
        found = np.empty((len(own), *self.blocks.shape[:2]))
        found[:, :width, :width] = self.inverse[design.owners]
        if not others.size:
            return found
        whole = np.tril(linalg.lapack.dpotri(self.lower, lower=True)[0])
        whole = np.ascontiguousarray(whole + np.tril(whole, -1).T)
        mixed = self.slopes @ whole
        entries = self.slopes.tocoo()
        for k in range(width):
            terms = entries.data * mixed[entries.row // width * width + k, entries.col]
            found[:, :width, k] += np.bincount(entries.row, terms, design.cut).reshape(-1, width)[
                design.owners
            ]
        found[:, :width, width:] = -mixed[own[:, :, None], others[:, None]]
        found[:, width:, :width] = found[:, :width, width:].swapaxes(1, 2)
        found[:, width:, width:] = whole[others[:, :, None], others[:, None]]
        return found
