"""Executes units on this machine."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait

import loky

from glrsim.errors import RunError
from glrsim.runner.plan import Cell, Plan, UnitId
from glrsim.runner.work import Record, run_batch
from glrsim.tasks.base import Unit

BATCH_SECONDS = 0.3


class Batches:
    """Hands out units in batches long enough to hide the cost of sending and storing them."""

    def __init__(self, plan: Plan, pending: Sequence[UnitId], workers: int) -> None:
        self.cells = {cell.name: cell for cell in plan.cells}
        self.queue = deque(pending)
        self.workers = workers
        self.seconds: dict[tuple[str, str], float] = {}

    def __bool__(self) -> bool:
        return bool(self.queue)

    def take(self) -> tuple[Cell, list[Unit]]:
        kind = self._kind(self.queue[0])
        fair_share = len(self.queue) / (2 * self.workers)
        size = min(BATCH_SECONDS / self.seconds.get(kind, BATCH_SECONDS), fair_share)
        units = [self.queue.popleft().unit]
        while len(units) + 1 <= size and self._kind(self.queue[0]) == kind:
            units.append(self.queue.popleft().unit)
        return self.cells[kind[0]], units

    def learn(self, records: list[Record]) -> list[Record]:
        mean = sum(record.seconds for record in records) / len(records)
        self.seconds[self._kind(records[0].id)] = max(mean, 1e-4)
        return records

    @staticmethod
    def _kind(unit: UnitId) -> tuple[str, str]:
        return unit.cell, unit.unit.estimator


def execute(plan: Plan, pending: Sequence[UnitId], jobs: int | None) -> Iterator[list[Record]]:
    """Yields each batch's records as it finishes."""
    workers = max(1, min(jobs or loky.cpu_count(), len(pending)))
    batches = Batches(plan, pending, workers)
    if workers == 1:
        while batches:
            yield batches.learn(run_batch(*batches.take(), plan.seed))
        return
    pool = loky.ProcessPoolExecutor(workers)
    running: set[Future[list[Record]]] = set()
    try:
        while batches or running:
            while batches and len(running) < 2 * workers:
                running.add(pool.submit(run_batch, *batches.take(), plan.seed))
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for future in finished:
                yield batches.learn(future.result())
    except BrokenExecutor:
        raise RunError(
            "a worker was killed, perhaps for lack of memory. Run again with fewer --jobs."
        ) from None
    finally:
        pool.shutdown(kill_workers=True)
