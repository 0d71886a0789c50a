"""Progress and results on the terminal. Results go to stdout, all else to stderr."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Table

from glrsim.errors import printable
from glrsim.progress import Audience, watching
from glrsim.report.tables import summary_cells
from glrsim.runner.work import may_pass_on_retry
from glrsim.store.result import Run
from glrsim.store.status import MEND_FIRST, Status

_MOST_ROWS = 60
MOST_MESSAGES = 8
_SLOW_SECONDS = 5
_FIRST_LOG_SECONDS, _LOG_SECONDS = 8, 30


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextmanager
def saying_if_slow(message: str, shown: bool) -> Iterator[None]:
    """For work whose length nothing foretells."""
    timer = threading.Timer(_SLOW_SECONDS, say, [message])
    if shown:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(printable(name), justify="left", no_wrap=True)
    for row in rows:
        table.add_row(*(printable(cell).replace("\n", " ") for cell in row))
    # Never cut a number short to fit the window.
    Console(width=10_000, markup=False, highlight=False, emoji=False).print(table)


def print_result(run: Run) -> None:
    if run.detached:
        return
    header, rows = summary_cells(run, _MOST_ROWS)
    if rows:
        print_table(header, rows)
    if more := len(run.summary) - len(rows):
        say(f"{more:,} more rows are in summary.csv.")
    for kind, messages in (("warning", run.warnings), ("failure", run.failures)):
        for message in messages[:MOST_MESSAGES]:
            say(f"{kind}: {message}")
        if len(messages) > MOST_MESSAGES:
            say(f"{len(messages) - MOST_MESSAGES} more are in {kind}s.csv.")
    if not run.complete:
        units = run.info["units"]
        is_untried = units["done"] + units["failed"] < units["total"]
        can_gain = is_untried or any(map(may_pass_on_retry, run.failures))
        say(
            f"Partial results: {units['done']} of {units['total']} units done, {units['failed']} failed. "
            + ("Run the command again to retry the rest." if can_gain else MEND_FIRST)
        )


def print_status(status: Status) -> None:
    work = status.work
    labels = ["cell", "estimator"] if work["cell"].ne("").any() else ["estimator"]
    counts = ["done", "failed", "pending"]
    rows = [[str(value) for value in row] for row in work[labels + counts].to_numpy()]
    if len(rows) > _MOST_ROWS:
        unfinished = [row for row in rows if row[-2:] != ["0", "0"]][:_MOST_ROWS]
        say(f"{len(rows) - len(unfinished)} of {len(rows)} rows are not shown.")
        rows = unfinished
    print_table(labels + counts, rows)
    total = status.done + status.failed + status.pending
    print(f"\n{status.done} of {total} units done, {status.failed} failed, {status.pending} pending.")
    for message in status.failures[:MOST_MESSAGES]:
        print(f"failure: {printable(message)}")
    if len(status.failures) > MOST_MESSAGES:
        print(f"There are {len(status.failures) - MOST_MESSAGES} other causes of failure.")
    print(status.advice)


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the units done so far. A log file gets a line now and then instead."""
    console = Console(stderr=True)
    if not shown or not total:
        yield lambda done: None
    elif console.is_terminal or console.is_jupyter:
        columns = (
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            "elapsed,",
            TimeRemainingColumn(),
            "left",
            TextColumn("{task.description}", markup=False),
        )
        with Progress(*columns, console=console, transient=True, speed_estimate_period=600) as bar:
            task = bar.add_task("", total=total)
            with watching(Audience(lambda text: bar.update(task, description=printable(text)), say)):
                yield lambda done: bar.update(task, completed=done)
    else:
        with _logger(total) as log:
            yield log


@contextmanager
def _logger(total: int) -> Iterator[Callable[[float], None]]:
    began = last = time.monotonic()
    statuses = deque[str](maxlen=1)

    def log(done: float) -> None:
        nonlocal last
        if done and time.monotonic() - last > (_LOG_SECONDS if last > began else _FIRST_LOG_SECONDS):
            last = time.monotonic()
            left = timedelta(seconds=round((last - began) * (total / done - 1)))
            say("; ".join([f"{done / total:.0%} done, about {left} left", *statuses]))

    with watching(Audience(statuses.append, say)):
        yield log
