"""Spares glrsim's processes most of the work of collecting and returning memory."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_RARELY = 100_000  # new objects between two collections
_LARGEST_REUSED = 31 << 20  # bytes; just under the most that the library adapts to


def collect_garbage_rarely() -> None:
    """The libraries hold a million objects, and searching them would take a quarter of a small run."""
    gc.set_threshold(_RARELY)
    atexit.register(gc.freeze)


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """The same for a call from another program, which gets its own setting back."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _RARELY:
        yield
        return
    gc.set_threshold(_RARELY)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@cache
def keep_freed_memory() -> None:
    """Spares the page faults of NumPy's temporaries, which can take longer than their arithmetic.

    The GNU C library hands freed memory back to the system, unless it has seen a larger block freed.
    """
    bytes(_LARGEST_REUSED)
