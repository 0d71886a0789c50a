"""Runs work units. This is all that a worker does."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from glrsim.errors import GlrsimError
from glrsim.runner.plan import Cell, UnitId
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, Unit, UnitStreams


@dataclass(frozen=True)
class Record:
    """A unit's outcome, or why it has none."""

    id: UnitId
    seconds: float
    outcome: Outcome | None
    failure: str = ""


def run_batch(cell: Cell, units: Sequence[Unit], seed: int) -> list[Record]:
    # One thread everywhere: sums then round alike in a worker and in the main process.
    with threadpool_limits(1):
        return [_run_unit(cell, unit, seed) for unit in units]


def _run_unit(cell: Cell, unit: Unit, seed: int) -> Record:
    streams = UnitStreams(
        own=Stream(seed, ("unit", cell.name, unit.estimator, unit.replication, unit.part)),
        data=Stream(seed, ("data", unit.replication)),
    )
    outcome, failure, began = None, "", time.perf_counter()
    try:
        outcome = cell.task.run(unit, streams)
    except GlrsimError as error:
        failure = str(error)
    except Exception as error:  # one unit's fault must not lose the others
        failure = f"{type(error).__name__}: {error}"
    return Record(UnitId(cell.name, unit), time.perf_counter() - began, outcome, failure)
