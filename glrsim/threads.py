"""Spreads fixed blocks of work over the cores that a unit may use. No result depends on their number."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np

Block = TypeVar("Block")
Done = TypeVar("Done")

_allowed: ContextVar[int] = ContextVar("threads", default=1)  # also in a pool's thread, so nothing nests


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """For the runner, which knows how many units share the machine."""
    token = _allowed.set(count)
    try:
        yield
    finally:
        _allowed.reset(token)


def over_blocks(work: Callable[[Block], Done], blocks: Sequence[Block], is_large: bool = True) -> list[Done]:
    """In order. A block should take a millisecond or more, mostly in a kernel or in NumPy.

    Work that is not large stays in this thread, as waiting for the interpreter would outweigh any gain.
    """
    if (threads := _allowed.get()) == 1 or len(blocks) < 2 or not is_large:
        return [work(block) for block in blocks]
    quiet = np.errstate(all="ignore")(work)  # the caller's setting does not reach another thread
    return list(_pool(threads, os.getpid()).map(quiet, blocks))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for each process, as a fork keeps no threads."""
    return ThreadPoolExecutor(threads, "glrsim")
