"""Spares glrsim's own processes most of Python's search for reference cycles."""

import atexit
import gc


def collect_garbage_rarely() -> None:
    """The libraries hold a million objects, and searching them would take a quarter of a small run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
