"""Array types, and a way to build one."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def stacked(rows: list[Floats], length: int) -> Floats:
    """Rows, some of which may be scalars, as one array."""
    table = np.empty((len(rows), length))
    for line, row in zip(table, rows, strict=True):
        line[:] = row
    return table
