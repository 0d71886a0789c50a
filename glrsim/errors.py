"""The errors that a user can act on. The command line prints them without a traceback."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches

Key = tuple[str | int, ...]

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class GlrsimError(Exception):
    """Base of every error that glrsim raises on purpose."""

    exit_code = 1

    def __init__(self, message: str, key: Key = (), place: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.key = key  # the path of the config entry at fault
        self.place = place  # the file and line, once known

    def __str__(self) -> str:
        return printable(": ".join(filter(None, (self.place, ".".join(map(str, self.key)), self.message))))


class InputError(GlrsimError):
    """A config, a data file or an argument is wrong."""

    exit_code = 2


class NotApplicableError(InputError):
    """The estimator asked for is not valid for this model. The message names one that is."""


class LateRefusalError(NotApplicableError):
    """Found by one unit of work. No result of that estimator stands, even from its other units."""


class RunError(GlrsimError):
    """The input was accepted, but the computation failed."""


@dataclass(frozen=True)
class Refusal:
    """A method does not serve a model, so the next one is to be tried."""

    cause: str = ""  # none, where the user asked for another method


class GlrsimWarning(UserWarning):
    """There is a result, and something that its reader must know."""


def warn(message: str) -> None:
    """In the name of the line that called glrsim."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("glrsim", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), GlrsimWarning, stacklevel=level)


@contextmanager
def at_key(*prefix: str | int) -> Iterator[None]:
    """Place errors raised inside the block under this config key, unless they already name a file."""
    try:
        yield
    except GlrsimError as error:
        if not error.place:
            error.key = (*prefix, *error.key)
        raise


def printable(text: str) -> str:
    """With control characters spelled out, so that a terminal shows them and does not obey them."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence with the nearest known name, or with all of them when none is near."""
    by_lower = {option.lower(): option for option in known}
    near = get_close_matches(str(name).lower(), by_lower, n=1)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {listing(by_lower.values(), most=30)}." if by_lower else "There are none here."


def listing(items: Iterable[object], most: int = 10) -> str:
    """Comma-separated items, cut short with a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
