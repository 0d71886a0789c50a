"""Compiled loops that place samples among the rows' sorted thresholds."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.kernels import kernel

_CELLS_PER_THRESHOLD = 8
_MOST_CELLS = 1 << 19

Table = tuple[
    Floats, np.ndarray, float, float
]  # thresholds, each cell's first one, the cells' origin and scale


class Thresholds:
    """Sorted thresholds, with a table that finds a key's place among them in about one step."""

    def __init__(self, values: Floats) -> None:
        order = np.argsort(values)
        self.rank = np.empty_like(order)
        self.rank[order] = np.arange(len(values))
        padded = np.append(values[order], [np.inf, np.inf])
        self.sorted = padded[:-1]
        # The table ends not far beyond the bulk, or one outlier would crowd the rest into a few cells.
        finite = self.sorted[np.isfinite(self.sorted)]
        origin = top = 0.0
        if len(finite):
            low, high = float(finite[len(finite) // 200]), float(finite[-1 - len(finite) // 200])
            margin = (high - low) / 2
            origin, top = max(float(finite[0]), low - margin), min(float(finite[-1]), high + margin)
        cells = min(_CELLS_PER_THRESHOLD * len(values), _MOST_CELLS)
        scale = min(cells / (top - origin), 1e300) if top > origin else 1.0
        own_cells = np.empty(len(values), np.uint32)
        _cells(self.sorted[:-1], origin, scale, cells + 1.0, own_cells)
        first = np.bincount(own_cells + 1, minlength=cells + 3).cumsum().astype(np.uint32)
        self.table: Table = (padded, first, origin, scale)

    def place(self, keys: Floats, places: np.ndarray) -> None:
        """places[m] = the number of thresholds below keys[m]."""
        place_keys(self.table, keys, places)

    def places(self, keys: Floats) -> np.ndarray:
        places = np.empty(keys.size, np.uint32)
        self.place(keys.ravel(), places)
        return places.reshape(keys.shape)


@kernel
def _cells(keys: Floats, origin: float, scale: float, last: float, cells: np.ndarray) -> None:
    for m in range(len(keys)):
        cell = (keys[m] - origin) * scale + 1.0
        cell = cell if cell > 0.0 else 0.0
        cells[m] = np.int32(cell if cell < last else last)


@kernel
def place_keys(table: Table, keys: Floats, places: np.ndarray) -> None:
    """In several passes, so that the processor can wait for many reads at once."""
    thresholds, first, origin, scale = table
    one = np.uint64(1)  # unsigned indices spare Numba its check for negative ones
    _cells(keys, origin, scale, len(first) - 2.0, places)
    for m in range(len(keys)):
        places[m] = first[places[m]]
    for m in range(len(keys)):
        key, low = keys[m], np.uint64(places[m])
        places[m] = low + np.uint64(thresholds[low] < key) + np.uint64(thresholds[low + one] < key)
    for m in range(len(keys)):
        key, low = keys[m], np.uint64(places[m])
        if thresholds[low] < key:
            stride = one
            while low + stride < len(thresholds) and thresholds[low + stride] < key:
                low, stride = low + stride, stride + stride
            while stride > one:
                stride >>= one
                if low + stride < len(thresholds) and thresholds[low + stride] < key:
                    low += stride
            places[m] = low + one


@kernel
def add_to_bins(places: np.ndarray, columns: Floats, size: int, bins: Floats) -> None:
    """`bins` is (places, columns). Two columns at a time share the look-up of the place."""
    count = bins.shape[1]
    for j in range(0, count - 1, 2):
        first, second = columns[j], columns[j + 1]
        for m in range(size):
            row = bins[places[m]]
            row[j] += first[m]
            row[j + 1] += second[m]
    if count % 2:
        for m in range(size):
            bins[places[m], count - 1] += columns[count - 1, m]


@kernel
def accumulate_grid(bins: Floats) -> None:
    """Cumulative sums over the first two axes, in place."""
    along = np.empty(bins.shape[2])
    for i in range(bins.shape[0]):
        along[:] = 0.0
        for k in range(bins.shape[1]):
            for j in range(bins.shape[2]):
                along[j] += bins[i, k, j]
                bins[i, k, j] = along[j] + (bins[i - 1, k, j] if i else 0.0)
