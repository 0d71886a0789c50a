"""From a path to text, for every file that a user hands over."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from charset_normalizer import from_bytes

from glrsim.errors import InputError

MEGABYTE = 1_000_000

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
_remembered: ContextVar[dict[Path, bytes]] = ContextVar("remembered")


@contextmanager
def remembered(contents: dict[Path, bytes]) -> Iterator[None]:
    """Inside the block, a file is taken from `contents`, or else read and put there."""
    token = _remembered.set(contents)
    try:
        yield
    finally:
        _remembered.reset(token)


def read_bytes(path: Path, noun: str, limit: int) -> bytes:
    """The file's content. `noun` is what the messages call the file."""
    if path in (known := _remembered.get({})):
        return known[path]
    try:
        if path.is_dir():
            raise InputError(f"'{path}' is a folder. Name the {noun} in it.")
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"there is no {noun} '{path}'. {_where_else(path)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the {noun} '{path}': {reason}.") from None
    if len(content) > limit:
        raise InputError(f"'{path}' is over {limit // MEGABYTE} MB, the limit for a {noun}.")
    known[path] = content
    return content


def _where_else(path: Path) -> str:
    if re.search("[\a\b\f\n\r\t\v]", str(path)):
        return "Inside double quotes a backslash is an escape: write the path with '/'."
    try:
        neighbours = {entry.name.lower(): entry for entry in islice(path.parent.iterdir(), 2000)}
    except OSError:
        return f"There is no folder '{path.parent.absolute()}' to look in."
    near = get_close_matches(path.name.lower(), neighbours, n=1)
    return f"Did you mean '{neighbours[near[0]]}'?" if near else f"Looked in '{path.parent.absolute()}'."


def decode(content: bytes, place: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text, with every line end as "\\n", and whether its code page was guessed."""
    among = [encoding, "utf_16", "utf_32"] if encoding else _ENCODINGS  # those two need a byte-order mark
    matches = from_bytes(content, cp_isolation=among, threshold=math.inf, preemptive_behaviour=False)
    # Bytes that happen to be valid UTF-8 are UTF-8, whatever else they could be.
    plain = [x for x in matches if x.encoding in ("ascii", "utf_8") and "\0" not in str(x)[:-1]]
    if not (best := plain[0] if plain else matches.best()):
        raise InputError(f"this is not valid {encoding or 'Unicode'} text. Save it as UTF-8.", place=place)
    text, guessed = str(best), not encoding and best.encoding == "cp1252"
    # Joined files carry byte-order marks inside, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if binary := _BINARY.search(text, 0, 4096):
        line = text.count("\n", 0, binary.start()) + 1
        message = f"line {line} has a control character, so this is not plain text. Save it as text in UTF-8."
        raise InputError(message, place=place)
    if text.startswith("```"):  # pasted with its Markdown fence
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text, guessed
