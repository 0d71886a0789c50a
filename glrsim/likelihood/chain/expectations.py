"""Conditional expectations exp(Q t) f over many gaps t at once, with their slopes in the parameters."""

import math
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy import linalg, sparse

from glrsim.arrays import Floats, Ints
from glrsim.errors import InputError
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import Symbols, edge_weights

Matrix = Any  # a dense array for a small chain, and otherwise a sparse one

_DENSE_SIZE = 150
_MOST_NANOSECONDS = 2e10  # for one evaluation; a line search may try absurd rates


def transition_matrices(space: Space, values: Floats, wrt: Symbols) -> list[Matrix]:
    """The generator Q, or P − I for a dtmc, then its slopes. Moves beyond the space count as leaving."""
    weights, size = edge_weights(space, values, wrt)[:, :, 0], len(space)
    inside = space.target >= 0
    rows = np.concatenate([space.source[inside], space.source])
    columns = np.concatenate([space.target[inside], space.source])
    entries = np.hstack([weights[:, inside], -weights])
    if size * len(weights) <= _DENSE_SIZE:
        return [np.bincount(rows * size + columns, each, size * size).reshape(size, size) for each in entries]
    return [sparse.csr_array((each, (rows, columns)), (size, size)) for each in entries]


def expectations(
    matrices: list[Matrix],
    functions: Floats,
    source: Ints,
    gaps: Floats,
    picks: Ints,
    discrete: bool,
) -> Floats:
    """(1 + P, R, F): the mean of column `picks[r, f]` of `functions`, `gaps[r]` after state `source[r]`."""
    size, orders = len(functions), len(matrices)
    rate = 1.0 if discrete else max(-matrices[0].diagonal().min(), 1e-3 / gaps.max())
    steps = rate * gaps.max() + 8 * math.sqrt(rate * gaps.max()) + 12
    by_series = steps * (3e4 + 20 * orders * picks.size + 8 * orders * functions.size)
    by_squaring = len(np.unique(gaps)) * orders * (6e4 + 30 * size**3)
    if not (by_series if discrete else min(by_series, by_squaring)) < _MOST_NANOSECONDS:
        raise InputError(
            f"with {size:,} states and up to {rate * gaps.max():.3g} jumps between two observations, the "
            "matrix exponential would take too long. Start from lower rates, or use cls_grid."
        )
    if discrete or by_series <= by_squaring:
        return _by_uniformisation(matrices, functions, source, gaps, picks, rate, steps, discrete)
    return _by_squaring(matrices, functions, source, gaps, picks)


def _by_uniformisation(
    matrices: list[Matrix],
    functions: Floats,
    source: Ints,
    gaps: Floats,
    picks: Ints,
    rate: float,
    steps: float,
    discrete: bool,
) -> Floats:
    """Σ_k Poisson(k; Λt) (I + Q/Λ)^k f. No term is negative, so a tiny probability keeps its digits."""
    size, orders = len(functions), len(matrices)
    if sparse.issparse(matrices[0]):
        tools: tuple[Any, ...] = partial(sparse.eye_array, format="csr"), sparse.kron, sparse.vstack
    else:
        tools = np.eye, np.kron, np.vstack
    eye, kron, stack = tools
    # One step of (u, u′) is (A u, A u′ + A′ u), with A = I + Q/Λ.
    jump = eye(size) + matrices[0] / rate
    slopes = stack([0 * jump, *(slope / rate for slope in matrices[1:])])
    step = slopes @ eye(size, orders * size) + kron(eye(orders), jump)
    power = np.zeros((orders * size, functions.shape[1]))
    power[:size] = functions
    entries, total = source[:, None] * functions.shape[1] + picks, np.zeros((orders, *picks.shape))
    mean, log_mean = rate * gaps, np.log(rate * gaps)
    for k in count():
        weight = 1.0 * (np.round(gaps) == k) if discrete else np.exp(k * log_mean - mean - math.lgamma(k + 1))
        total += power.reshape(orders, -1).take(entries, axis=1) * weight[:, None]
        if discrete and k >= gaps.max():
            break
        if k >= steps and (k > steps + size or (weight[:, None] <= 1e-13 * np.abs(total[0])).all()):
            break
        power = step @ power
    return total


def _by_squaring(
    matrices: list[Matrix], functions: Floats, source: Ints, gaps: Floats, picks: Ints
) -> Floats:
    """The upper right block of exp([[Q, Q′], [0, Q]] t) is the slope of exp(Q t)."""
    generator, *slopes = (matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices)
    size, total = len(generator), np.empty((len(matrices), *picks.shape))
    blocks = np.array([np.block([[generator, slope], [0 * slope, generator]]) for slope in slopes])
    order = np.argsort(gaps)
    for rows in np.split(order, np.flatnonzero(np.diff(gaps[order])) + 1):
        gap = gaps[rows[0]]
        laws = [linalg.expm(generator * gap), *(linalg.expm(blocks * gap)[:, :size, size:] if slopes else ())]
        total[:, rows] = (np.array(laws) @ functions)[:, source[rows, None], picks[rows]]
    return total
