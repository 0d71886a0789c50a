"""Executes units in processes on this machine."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import partial
from typing import Any

import loky
import psutil

from glrsim.garbage import collect_garbage_rarely
from glrsim.progress import is_watched, with_notices
from glrsim.runner.batches import Finished, run_here, run_on
from glrsim.runner.interrupts import interrupts_deferred
from glrsim.runner.plan import Plan, UnitId
from glrsim.runner.work import ONE_THREAD, Record, run_packed
from glrsim.tasks.base import Unit
from glrsim.threads import using_threads

_PR_SET_PDEATHSIG = 1


def may_start_workers() -> bool:
    """A daemon, such as a worker of a multiprocessing.Pool, may have no children."""
    return not multiprocessing.current_process().daemon


def worker_count(jobs: int | None, units: int) -> int:
    """By default the cores that this process may use, by its affinity and its container's quota."""
    return max(1, min(jobs or loky.cpu_count(), units)) if may_start_workers() else 1


class Processes:
    """Workers that start when first needed, and serve one plan after another until they are closed.

    Each has its own executor, since an executor that loses one worker kills all its others.
    """

    deaths: tuple[type[Exception], ...] = (loky.process_executor.TerminatedWorkerError,)

    def __init__(self) -> None:
        self.executors: list[Any] = []
        self.latest: list[Future[list[Record]] | None] = []

    def execute(self, plan: Plan, pending: Sequence[UnitId], jobs: int | None) -> Finished:
        workers = worker_count(jobs, len(pending))
        if workers == 1:
            return _run_with_threads(plan, pending, jobs or loky.cpu_count())
        self.executors += [_executor() for _ in range(workers - len(self.executors))]
        self.latest = [None] * workers
        return run_on(self, plan.cells, pending, plan.seed)

    def capacity(self) -> int:
        return len(self.latest)

    def submit(self, packed: bytes, units: list[Unit], seed: int) -> Future[list[Record]]:
        idle = next(index for index, future in enumerate(self.latest) if future is None or future.done())
        work = partial(with_notices, run_packed) if is_watched() else run_packed
        with interrupts_deferred():
            try:
                future = self.executors[idle].submit(work, packed, units, seed)
            except BrokenExecutor:
                self.executors[idle] = _executor()
                future = self.executors[idle].submit(work, packed, units, seed)
        self.latest[idle] = future
        return future

    def close(self) -> None:
        for executor in self.executors:
            executor.shutdown(kill_workers=True)


def _run_with_threads(plan: Plan, pending: Sequence[UnitId], threads: int) -> Finished:
    """A unit that has the machine to itself may use every core. One in a worker keeps to one."""
    batches = run_here(plan.cells, pending, plan.seed)
    while True:
        with using_threads(threads):
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


def _executor() -> Any:
    return loky.ProcessPoolExecutor(1, initializer=_tie_to_parent, initargs=(os.getpid(),), env=ONE_THREAD)


def _tie_to_parent(parent: int) -> None:
    """The parent stops its workers on Ctrl-C. If it is killed and cannot, they stop themselves."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_garbage_rarely()
    if sys.platform == "linux":  # works even while compiled code holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_exit_when_orphaned, args=(parent,), daemon=True).start()


def _exit_when_orphaned(parent: int) -> None:
    with suppress(psutil.NoSuchProcess):
        psutil.Process(parent).wait()
    os._exit(1)
