"""A config file as plain values, with the line of each key for error messages."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from glrsim.config.dialect import Lines, parse
from glrsim.data.files.decoding import MEGABYTE, decode, read_bytes
from glrsim.errors import InputError, Key

MAX_BYTES = 2 * MEGABYTE


@dataclass(frozen=True)
class Document:
    """A config's values. One given as a mapping from Python has no path and no lines."""

    data: dict[str, Any]
    path: Path | None = None
    lines: Lines = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()  # what the user should hear about how the file was read

    def place(self, key: Key) -> str:
        """The file:line of the deepest part of the key that is in the file; the file alone if none is."""
        if self.path is None:
            return ""
        parts = tuple(map(str, key))
        while parts and parts not in self.lines:
            parts = parts[:-1]
        return f"{self.path}:{self.lines[parts]}" if parts else str(self.path)


def load_config(path: Path) -> Document:
    """Read a config file, or raise an InputError that gives the line and a remedy."""
    place = str(path)
    content = read_bytes(path, "config file", MAX_BYTES)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError("this is a data file. Name it in a config, as 'data: {file: ...}'.", place=place)
    text, guessed = decode(content, place)
    data, lines = parse(text, place)
    if data is None:
        raise InputError("the config is empty. `glrsim init MODEL` writes one to start from.", place=place)
    if not isinstance(data, dict):
        found = "a list" if isinstance(data, list) else "plain text"
        remedy = "Write 'key: value' lines such as 'task: fit', with a space after each colon."
        raise InputError(f"this is {found}, not a config. {remedy}", place=place)
    if guessed and not (written := repr(data)).isascii():  # in a comment the guess does no harm
        if re.search(r"[^\x00-\x7f]{3}", written):  # Western words have no such runs
            raise InputError("names in it are in an unknown code page. Save it as UTF-8.", place=place)
        note = f"{place}: not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8."
        return Document(data, path, lines, (note,))
    return Document(data, path, lines)


def parse_value(text: str) -> Any:
    """The VALUE of `--set KEY=VALUE`, read as it would be in a config."""
    return parse(text)[0]
