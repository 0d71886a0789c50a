"""Whether long runs of any model have settled, from the means of their batches of steps."""

import numpy as np

from glrsim.arrays import Floats

_FEWEST_BATCHES = 16  # of a path, for their correlation to say anything
_SIZES_TO_PASS = 3  # the longest batches, and those of half and a quarter that length
_MOST_CORRELATION = 0.1  # of neighbours; batches then last about five times as long as the memory does
_DOUBT = 4  # standard errors
_ROUNDING = 1e-7  # of the mean


def settle(batch_means: Floats) -> int | None:
    """The number of batches over which the paths forget, or None if they drift or never forget.

    `batch_means` is (paths, batches), for independent paths past their warm-up: 32 by 256 will do. A trend
    shows as halves that differ. A random walk, or a queue at a load of 1, shows as neighbouring batches that
    stay correlated however long they are. What all paths share, such as a season, counts for neither.
    """
    if not np.isfinite(batch_means).all():
        return None
    early, late = map(tapered_means, np.array_split(batch_means, 2, axis=1))
    if not agree(early, late, are_paired=True):
        return None
    own = batch_means - batch_means.mean(0)
    own -= own.mean(1, keepdims=True)
    if np.abs(own).max() <= _ROUNDING * np.abs(batch_means).max():
        return 1
    sizes = [1 << k for k in range((own.shape[1] // _FEWEST_BATCHES).bit_length())]
    failed = [size for size in sizes if _are_correlated(own, size)]
    if set(failed) & set(sizes[-_SIZES_TO_PASS:]):
        return None
    return 2 * max(failed) if failed else 1


def tapered_means(batch_means: Floats) -> Floats:
    """Of each path, under Hann's taper, which leaves almost nothing of a cycle."""
    count = batch_means.shape[1]
    return batch_means @ (2 / count * np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2)


def agree(first: Floats, second: Floats, are_paired: bool = False) -> bool:
    """Whether two samples may have the same mean."""
    variance = sum(x.var(ddof=1) / len(x) for x in ([first - second] if are_paired else [first, second]))
    return bool(abs(first.mean() - second.mean()) <= _DOUBT * variance**0.5 + _ROUNDING * abs(second.mean()))


def _are_correlated(deviations: Floats, size: int) -> bool:
    paths, count = len(deviations), deviations.shape[1] // size
    merged = deviations[:, : count * size].reshape(paths, count, size).mean(2)
    if not (power := np.mean(merged**2)):
        return False
    # Taking out a path's own mean lowers the correlation by 1 / (count − 1).
    correlation = np.mean(merged[:, 1:] * merged[:, :-1]) / power + 1 / (count - 1)
    return bool(correlation > _MOST_CORRELATION + _DOUBT / merged.size**0.5)
