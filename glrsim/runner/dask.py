"""Executes units on a Dask cluster. Workers send their results back, so they need no shared disk."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from glrsim.config.execution import Execution
from glrsim.errors import InputError, RunError
from glrsim.runner.batches import Finished, run_on
from glrsim.runner.extras import backend_library
from glrsim.runner.interrupts import interrupts_deferred
from glrsim.runner.local import worker_count
from glrsim.runner.plan import Plan, UnitId
from glrsim.runner.work import ONE_THREAD, Record, run_packed
from glrsim.tasks.base import Unit

_LOOPBACK = "127.0.0.1"
_RECOUNT_SECONDS = 2


def execute(
    plan: Plan, pending: Sequence[UnitId], execution: Execution, say: Callable[[str], None]
) -> Finished:
    with _client(execution.scheduler, worker_count(execution.jobs, len(pending))) as client:
        if not client.nthreads():
            say("The Dask scheduler has no workers yet. Waiting for one.")
        pool = _Cluster(client, execution.jobs if execution.scheduler else None)
        yield from run_on(pool, plan.cells, pending, plan.seed)


@contextmanager
def _client(scheduler: str | None, workers: int) -> Iterator[Any]:
    distributed = backend_library("dask")
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(_local_cluster(distributed, workers))
        try:
            client = distributed.Client(cluster, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {cluster} ({error}). Give the address that "
                "`dask scheduler` printed, as in tcp://HOST:8786."
            ) from None
        stack.callback(client.close)
        yield client


def _local_cluster(distributed: Any, workers: int) -> Any:
    with interrupts_deferred():
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,  # under a limit, Dask pauses a worker whose unit needs more, for ever
            env=ONE_THREAD,
            silence_logs=logging.CRITICAL,
        )


class _Cluster:
    def __init__(self, client: Any, most_batches: int | None) -> None:
        self.client, self.most_batches = client, most_batches
        self.executor = client.get_executor(pure=False)
        self.deaths: tuple[type[Exception], ...] = (backend_library("dask").KilledWorker,)
        self.threads, self.counted = 0, -float("inf")

    def capacity(self) -> int:
        """Two batches a thread, so that none waits for the network. Workers may come and go."""
        if time.monotonic() - self.counted > _RECOUNT_SECONDS:
            with self._connected():
                self.threads, self.counted = sum(self.client.nthreads().values()), time.monotonic()
        return self.most_batches or 2 * max(self.threads, 1)

    def submit(self, packed: bytes, units: list[Unit], seed: int) -> Future[list[Record]]:
        with self._connected():
            return self.executor.submit(_Call(packed, units, seed))

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Dask has no one class for this
            raise RunError(
                f"lost the Dask scheduler ({error}). Finished work is kept; run the command again."
            ) from error


class _Call:
    """Hides the arguments from Dask, which would search every unit for futures."""

    def __init__(self, packed: bytes, units: list[Unit], seed: int) -> None:
        self.__name__ = "glrsim"
        self.arguments = packed, units, seed

    def __call__(self) -> list[Record]:
        return run_packed(*self.arguments)
