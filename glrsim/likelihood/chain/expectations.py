"""Conditional expectations exp(Q t) f over many gaps t at once, with their slopes in the parameters."""

import math
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse

from glrsim.arrays import Floats, Ints
from glrsim.errors import InputError
from glrsim.models.chain.space import BATCH_ENTRIES, Space
from glrsim.models.chain.tables import Symbols, edge_weights

Matrix = Any  # a dense array for a small chain, and otherwise a sparse one

_DENSE_SIZE = 150
_MOST_NANOSECONDS = 2e10  # for one evaluation; a line search may try absurd rates
_MOST_JUMPS = 1e9  # in one gap. Each adds a rounding error, so seven digits are left
_SPARE_TERMS = 18  # of a series with a mean of one jump, after which a term is below rounding
_LAST_TERM = 170  # 1/k! then underflows


def require_feasible(size: int, jumps: float, nanoseconds: float) -> None:
    """Raises InputError for a matrix exponential that would be slow or inaccurate."""
    if not (nanoseconds < _MOST_NANOSECONDS and jumps < _MOST_JUMPS):
        raise InputError(
            f"with {size:,} states and up to {jumps:.3g} jumps between two observations, the "
            "matrix exponential would take too long. Start from lower rates, or use cls_grid."
        )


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
    products = _terms(size) * (not discrete) + math.log2(2 + steps)
    by_squaring = products * (3e4 + orders * (len(gaps) + size) * size * (6 + size / 4))
    require_feasible(size, rate * gaps.max(), min(by_series, by_squaring))
    if by_series <= by_squaring:
        return _by_uniformisation(matrices, functions, source, gaps, picks, rate, steps, discrete)
    return _by_squaring(
        matrices, functions, source, np.round(gaps) if discrete else rate * gaps, picks, rate, discrete
    )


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
    matrices: list[Matrix],
    functions: Floats,
    source: Ints,
    jumps: Floats,
    picks: Ints,
    rate: float,
    discrete: bool,
) -> Floats:
    """With Λt = n + r, exp(Q t) = exp(Q r/Λ) exp(Q/Λ)^n, and all gaps share the squares that make up n.

    Again no term is negative.
    """
    step = np.array([matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]) / rate
    size, total = len(functions), np.empty((len(matrices), *picks.shape))
    step[0] += np.eye(size)
    unit = step if discrete else _series(step, np.arange(size), np.ones(size))
    length = max(BATCH_ENTRIES // (len(step) * max(functions.shape)), size)
    for rows in (slice(begin, begin + length) for begin in range(0, len(jumps), length)):
        whole, square = jumps[rows].astype(np.int64), unit
        laws = _series(step, source[rows], jumps[rows] - whole)
        while whole.any():
            odd = np.flatnonzero(whole & 1)
            laws[:, odd] = _product(laws[:, odd], square)
            whole, square = whole >> 1, _product(square, square)
        total[:, rows] = np.take_along_axis(laws @ functions, picks[None, rows], axis=2)
    return total


def _terms(size: int) -> int:
    """Enough to reach the furthest state, and then to converge."""
    return min(size + _SPARE_TERMS, _LAST_TERM)


def _series(step: Floats, source: Ints, means: Floats) -> Floats:
    """(1 + P, R, states): the law after a Poisson number of steps, whose mean is at most 1."""
    term = np.zeros((len(step), len(source), step.shape[1]))
    term[0, np.arange(len(source)), source] = np.exp(-means)
    total = term.copy()
    for k in range(1, _terms(step.shape[1]) * bool(means.any())):
        term = _product(term, step) * (means / k)[:, None]
        total += term
    return total


def _product(left: Floats, right: Floats) -> Floats:
    """Of two matrices, each followed by its slopes."""
    product = left @ right[0]
    product[1:] += left[0] @ right[1:]
    return product
