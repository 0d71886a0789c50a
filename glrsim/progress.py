"""Lets a long computation say how far it is, without knowing who listens.

The clock informs these messages, and never a result.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

LONG_SECONDS = 60  # work that will take longer says so
_SETTLING_SECONDS = 4  # before which compiling and a poor start make any forecast too gloomy

Result = TypeVar("Result")


class Audience(NamedTuple):
    status: Callable[[str], None]  # takes a line that replaces the last
    notice: Callable[[str], None]  # takes one that stays


_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)
_audience: ContextVar[Audience | None] = ContextVar("audience", default=None)


def report_progress(share: float) -> None:
    """`share` of the current work unit is done."""
    if listener := _listener.get():
        listener(share)


def is_watched() -> bool:
    return _audience.get() is not None


@contextmanager
def _set(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def listening(listener: Callable[[float], None]) -> Iterator[None]:
    with _set(_listener, listener):
        yield


@contextmanager
def watching(audience: Audience) -> Iterator[None]:
    with _set(_audience, audience):
        yield


@contextmanager
def unwatched() -> Iterator[None]:
    """For a part of the work, whose own progress is not that of the whole."""
    with _set(_listener, None), _set(_audience, None):
        yield


def with_notices(work: Callable[..., Result], *arguments: Any) -> Result:
    """For a worker process, which shares the terminal but not the progress bar."""
    with watching(Audience(lambda text: None, lambda text: print(text, file=sys.stderr))):
        return work(*arguments)


class Countdown:
    """Reports on one piece of work, and says once if it will be long."""

    def __init__(self, subject: str) -> None:
        self.subject, self.began, self.share, self.has_warned = subject, time.monotonic(), 0.0, False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def report(self, share: float, status: str, cause: str) -> None:
        """`cause` completes "it will take long, as ...", and goes on to the remedy."""
        self.share = max(self.share, share)
        report_progress(self.share)
        if not (audience := _audience.get()):
            return
        audience.status(status)
        if not self.has_warned and self.elapsed > max(_SETTLING_SECONDS, LONG_SECONDS * share):
            self.has_warned = True
            audience.notice(f"{self.subject} may take about {_spelled(self.elapsed / share)}, as {cause}")


def _spelled(seconds: float) -> str:
    count, unit = (round(seconds / 60), "minute") if seconds < 7_200 else (round(seconds / 3_600), "hour")
    return f"{count:,} {unit}{'s' * (count != 1)}"
