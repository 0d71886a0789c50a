"""Compiled loops that place samples among the rows' sorted thresholds."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.model.compilation import kernel

_CELLS_PER_THRESHOLD = 8
_MOST_CELLS = 1 << 18


class Thresholds:
    """Sorted thresholds, with a table that finds a key's place among them in about one step."""

    def __init__(self, values: Floats) -> None:
        order = np.argsort(values)
        self.rank = np.empty_like(order)
        self.rank[order] = np.arange(len(values))
        self.sorted = np.append(values[order], np.inf)
        # The table spans the bulk only, or one outlier would crowd the rest into a few cells.
        finite = self.sorted[np.isfinite(self.sorted)]
        trim = len(finite) // 200
        self.origin, top = (float(finite[trim]), float(finite[-1 - trim])) if len(finite) else (0.0, 0.0)
        cells = min(_CELLS_PER_THRESHOLD * len(values), _MOST_CELLS)
        self.scale = min(cells / (top - self.origin), 1e300) if top > self.origin else 1.0
        own_cells = np.empty(len(values), np.uint32)
        _cells(self.sorted[:-1], self.origin, self.scale, cells + 1.0, own_cells)
        self.first = np.bincount(own_cells + 1, minlength=cells + 3).cumsum().astype(np.uint32)

    def place(self, keys: Floats, places: np.ndarray) -> None:
        """places[m] = the number of thresholds below keys[m]."""
        _cells(keys, self.origin, self.scale, len(self.first) - 2.0, places)
        _place(keys, self.sorted, self.first, places)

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
def _place(keys: Floats, thresholds: Floats, first: np.ndarray, places: np.ndarray) -> None:
    one = np.uint64(1)  # unsigned indices spare Numba its check for negative ones
    for m in range(len(keys)):
        key, cell = keys[m], np.uint64(places[m])
        low = np.uint64(first[cell])
        low += np.uint64(thresholds[low] < key)
        if thresholds[low] < key:
            high = np.uint64(first[cell + one])
            while low < high:
                middle = (low + high) >> one
                if thresholds[middle] < key:
                    low = middle + one
                else:
                    high = middle
        places[m] = low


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
