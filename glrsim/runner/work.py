"""Runs work units. This is all that a worker does."""

import pickle
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.metadata import version

import cloudpickle
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS now: a thread limit reaches only loaded libraries)
from threadpoolctl import ThreadpoolController

from glrsim.errors import GlrsimError, InputError, LateRefusalError, RunError
from glrsim.garbage import keep_freed_memory
from glrsim.runner.deadline import limited_derivation
from glrsim.runner.interrupts import stop_if_interrupted
from glrsim.runner.plan import Cell, UnitId
from glrsim.source import source_digest
from glrsim.streams import Stream
from glrsim.symbolic.expressions import TOO_DEEP
from glrsim.tasks.base import Outcome, Unit, UnitStreams

BATCH_SECONDS = 0.3
_VERSION = version("glrsim")
ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM")
}
REFUSED = "refused: "
WORKER_DIED = "its worker died twice, perhaps for lack of memory. Try fewer --jobs or fewer samples."
_OUT_OF_MEMORY = "it ran out of memory. Try fewer --jobs or fewer samples."
_per_thread = threading.local()


@dataclass(frozen=True)
class Record:
    """A unit's outcome, or why it has none."""

    id: UnitId
    seconds: float
    outcome: Outcome | None
    failure: str = ""


def with_refusals(records: Mapping[UnitId, Record]) -> dict[UnitId, Record]:
    """A refusal stands in place of all that its estimator found in that cell."""
    refusals = {
        (x.id.cell, x.id.unit.estimator): x for x in records.values() if x.failure.startswith(REFUSED)
    }
    return {
        unit: replace(refusals.get((unit.cell, unit.unit.estimator), record), id=unit)
        for unit, record in records.items()
    }


def may_pass_on_retry(failure: str) -> bool:
    """A unit is pure, so that only a fault of the machine can go away by itself."""
    return any(cause in failure for cause in (WORKER_DIED, _OUT_OF_MEMORY, "OSError: "))


def run_batch(cell: Cell, units: Sequence[Unit], seed: int) -> list[Record]:
    """Stops short if the units prove slow, so that a kill never costs much finished work."""
    records = []
    keep_freed_memory()
    # One thread everywhere: sums then round alike in a worker and in the main process.
    with _thread_pools(len(sys.modules)).limit(limits=1), limited_derivation():
        deadline = time.monotonic() + 2 * BATCH_SECONDS
        for unit in units:
            records.append(_run_unit(cell, unit, seed))
            if time.monotonic() > deadline:
                break
    return records


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so they are looked for again only after an import."""
    return ThreadpoolController()


def _run_unit(cell: Cell, unit: Unit, seed: int) -> Record:
    streams = UnitStreams(
        own=Stream(seed, ("unit", cell.name, unit.estimator, unit.replication, unit.part)),
        data=Stream(seed, ("data", unit.replication)),
    )
    outcome, failure, began = None, "", time.perf_counter()
    try:
        outcome = cell.task.run(unit, streams)
    except LateRefusalError as error:
        failure = REFUSED + str(error)
    except GlrsimError as error:
        failure = str(error)
    except MemoryError:
        failure = _OUT_OF_MEMORY
    except RecursionError:
        failure = TOO_DEEP
    except (Exception, SystemExit) as error:  # one unit's fault must not lose the others
        failure = f"{type(error).__name__}: {error}"
    stop_if_interrupted()
    return Record(UnitId(cell.name, unit), time.perf_counter() - began, outcome, failure)


def pack(cell: Cell) -> bytes:
    """A cell for another process. cloudpickle carries the Python functions that a task may hold."""
    try:
        return cloudpickle.dumps((_identity(), cloudpickle.dumps(cell)))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the config cannot be sent to a worker ({error}). Keep that object out of its functions, "
            "or run on this machine with one job."
        ) from None


def run_packed(packed: bytes, units: Sequence[Unit], seed: int) -> list[Record]:
    """Keeps the task between batches, and with it whatever the task has derived or compiled."""
    if not hasattr(_per_thread, "unpack"):  # a Dask worker's threads must not share a task's buffers
        _per_thread.unpack = lru_cache(maxsize=2)(unpack)
    return run_batch(_per_thread.unpack(packed), units, seed)


def unpack(packed: bytes) -> Cell:
    sender, cell = pickle.loads(packed)
    if sender != _identity():
        raise RunError(
            f"a worker has glrsim {_identity()}, not {sender}. Install the same one on all, and restart "
            "whatever was running during an upgrade. Finished work is kept."
        )
    return pickle.loads(cell)


def _identity() -> str:
    return f"{_VERSION} (source {source_digest()})"
