"""The steady state by state reduction (Grassmann, Taksar and Heyman 1985).

Nothing is subtracted, so it keeps its digits however seldom the chain moves between its parts. The slopes
are carried as imaginary parts (the complex step).
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glrsim.arrays import Floats
from glrsim.compile.kernels import kernel
from glrsim.errors import InputError, Key

_MOST_ENTRIES = 1 << 24  # of the band: 270 MB, and some seconds
_STEP = 1e-20


def by_state_reduction(moves: Sequence[sparse.csr_array], key: Key) -> Floats:
    """(1 + P, states), from the rates between different states and then their slopes."""
    order = csgraph.reverse_cuthill_mckee(sparse.csr_array(moves[0] + moves[0].T), symmetric_mode=True)
    rates, *slopes = (sparse.coo_array(each[order][:, order]) for each in moves)
    width = max(int(np.abs(each.row - each.col).max(initial=0)) for each in (rates, *slopes))
    law = np.full((len(moves), len(order)), np.nan)
    if len(order) * (2 * width + 1) <= _MOST_ENTRIES:
        for row, slope in enumerate(slopes, 1) if slopes else [(0, 0 * rates)]:
            band, both = np.zeros((len(order), 2 * width + 1), complex), (rates + 1j * _STEP * slope).tocoo()
            band[both.row, width + both.col - both.row] = both.data
            with np.errstate(all="ignore"):
                shares, logs = _reduced(band, width)
                shares *= np.exp(logs - logs.max())
                shares /= shares.sum()
            law[row, order] = shares.imag / _STEP
            law[0, order] = shares.real
    if not np.isfinite(law).all():
        raise InputError(
            "the chain falls into parts between which it moves less than once in 1e11 events, and has too "
            "many states for the method that copes with that. Study each part on its own, or use 'integral' "
            "with a 'horizon'.",
            key,
        )
    return law


@kernel
def _reduced(band: np.ndarray, width: int) -> tuple[np.ndarray, Floats]:
    """Probabilities as share × exp(log), up to scale. The rate from i to j is band[i, width + j − i]."""
    size = len(band)
    for k in range(size - 1, 0, -1):
        first = max(k - width, 0)
        leaving = band[k, width + first - k : width].sum()
        if leaving == 0:  # by underflow
            return np.full(size, np.nan + 0j), np.zeros(size)
        for i in range(first, k):
            via = band[i, width + k - i] / leaving
            band[i, width + k - i] = via
            for j in range(first, k):
                band[i, width + j - i] += via * band[k, width + j - k]
    shares, logs = np.zeros(size, np.complex128), np.zeros(size)
    shares[0] = 1.0
    for k in range(1, size):
        first, inflow = max(k - width, 0), 0j
        largest = logs[first:k].max()
        for i in range(first, k):
            inflow += shares[i] * math.exp(logs[i] - largest) * band[i, width + k - i]
        scale = max(abs(inflow), 1e-300)
        shares[k], logs[k] = inflow / scale, largest + math.log(scale)
    return shares, logs
