"""Spares glrsim's processes most of the work of collecting and returning memory."""

import atexit
import gc
from functools import cache

_LARGEST_REUSED = 31 << 20  # bytes; just under the most that the library adapts to


def collect_garbage_rarely() -> None:
    """The libraries hold a million objects, and searching them would take a quarter of a small run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


@cache
def keep_freed_memory() -> None:
    """Spares the page faults of NumPy's temporaries, which can take longer than their arithmetic.

    The GNU C library hands freed memory back to the system, unless it has seen a larger block freed.
    """
    bytes(_LARGEST_REUSED)
