"""Groups units into batches, and feeds them to this process or to a pool of workers."""

from collections import deque
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import lru_cache
from typing import NamedTuple, Protocol

from glrsim.errors import GlrsimError, RunError
from glrsim.runner.interrupts import stop_if_interrupted
from glrsim.runner.plan import Cell, UnitId
from glrsim.runner.work import BATCH_SECONDS, WORKER_DIED, Record, pack, run_batch
from glrsim.tasks.base import Unit

_MOST_FATAL_UNITS = 3

Finished = Generator[list[Record], None, None]


class Batch(NamedTuple):
    cell: str
    units: list[Unit]


class Pool(Protocol):
    """Workers that call `run_packed`."""

    deaths: tuple[type[Exception], ...]  # what a future raises if its worker died

    def capacity(self) -> int:
        """How many batches to keep submitted."""

    def submit(self, packed: bytes, units: list[Unit], seed: int) -> Future[list[Record]]: ...


class Batches:
    """Hands out units in batches long enough to hide the cost of sending and storing them."""

    def __init__(self, pending: Iterable[UnitId]) -> None:
        self.queue = deque(pending)
        self.seconds: dict[tuple[str, str], float] = {}
        self.sizes: dict[tuple[str, str], int] = {}

    def __bool__(self) -> bool:
        return bool(self.queue)

    def take(self, workers: int) -> Batch:
        kind = self._kind(self.queue[0])
        size = min(
            BATCH_SECONDS / self.seconds.get(kind, BATCH_SECONDS),
            len(self.queue) / (2 * workers),  # so that all workers end together
            4 * self.sizes.get(kind, 1),  # a few quick units say little about the rest
        )
        units = [self.queue.popleft().unit]
        while len(units) + 1 <= size and self._kind(self.queue[0]) == kind:
            units.append(self.queue.popleft().unit)
        return Batch(kind[0], units)

    def settle(self, batch: Batch, records: list[Record]) -> list[Record]:
        """Takes back the units that the batch did not reach, and learns from the time of the others."""
        self.queue.extendleft(UnitId(batch.cell, unit) for unit in reversed(batch.units[len(records) :]))
        kind = self._kind(records[0].id)
        self.seconds[kind] = max(sum(record.seconds for record in records) / len(records), 1e-4)
        self.sizes[kind] = len(records)
        return records

    @staticmethod
    def _kind(unit: UnitId) -> tuple[str, str]:
        return unit.cell, unit.unit.estimator


def run_here(cells: Iterable[Cell], pending: Sequence[UnitId], seed: int) -> Finished:
    by_name, batches = {cell.name: cell for cell in cells}, Batches(pending)
    while batches:
        batch = batches.take(workers=1)
        yield batches.settle(batch, run_batch(by_name[batch.cell], batch.units, seed))


def run_on(pool: Pool, cells: Iterable[Cell], pending: Sequence[UnitId], seed: int) -> Finished:
    """Yields each batch's records as it ends.

    The units of a worker that dies are tried again one by one. A unit whose worker then dies again
    has failed; after a few such units the rest are left pending, as each costs a new worker.
    """
    by_name, batches = {cell.name: cell for cell in cells}, Batches(pending)
    packed = lru_cache(maxsize=4)(lambda name: pack(by_name[name]))
    running: dict[Future[list[Record]], tuple[Batch, bool]] = {}
    retries: deque[Batch] = deque()
    fatal = 0

    def has_work() -> bool:
        return bool(retries or batches) and fatal < _MOST_FATAL_UNITS

    while running or has_work():
        capacity = pool.capacity()
        while has_work() and len(running) < capacity:
            is_retry = bool(retries)
            batch = retries.popleft() if is_retry else batches.take(capacity)
            running[pool.submit(packed(batch.cell), batch.units, seed)] = batch, is_retry
        finished, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
        # Successes first, so that they are stored before an error ends the run.
        for future in sorted(finished, key=lambda each: each.cancelled() or each.exception() is not None):
            batch, is_retry = running.pop(future)
            if (records := _records(future, pool)) is not None:
                yield batches.settle(batch, records)
            elif is_retry:
                fatal += 1
                yield [Record(UnitId(batch.cell, batch.units[0]), 0.0, None, WORKER_DIED)]
            else:
                retries.extend(Batch(batch.cell, [unit]) for unit in batch.units)
        stop_if_interrupted()


def _records(future: Future[list[Record]], pool: Pool) -> list[Record] | None:
    """None if the worker died."""
    try:
        return future.result()
    except pool.deaths:
        return None
    except GlrsimError:
        raise
    except Exception as error:
        raise RunError(
            f"the workers could not do their work ({error!r}). Check that they are running and can import "
            "glrsim and any function in the config. Finished work is kept."
        ) from error
