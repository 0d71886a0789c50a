"""Finished units on disk: one line each, with a checksum, so that a unit is stored whole or not at all."""

import hashlib
import json
import os
import re
import secrets
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from glrsim.errors import RunError
from glrsim.limits import cache_folder
from glrsim.runner.plan import UnitId
from glrsim.runner.work import Record
from glrsim.store.files import cannot_write, replacing
from glrsim.tasks.base import Outcome, Unit

_FILE_NAME = re.compile(r"[0-9a-f]{12}-[0-9a-f]{16}-[0-9a-f]{8}\.units")  # run, time, chance
_LONGEST_FILE_SECONDS = 900


class UnitStore:
    """Each writer appends to files of its own, so writers on many machines need no lock.

    File names start with the run's id: a job that outlives its run cannot add to the next one.
    """

    def __init__(self, folder: Path, run_id: str) -> None:
        self.folder, self.run_id = Path(os.path.realpath(folder)), run_id
        self._file: Path | None = None
        self._began = self._file_ends = 0.0
        self._read_to: dict[Path, int] = {}

    def save(self, records: list[Record]) -> None:
        lines = b"".join(map(_encode, records))
        path = self._current_file()
        try:
            _append(path, lines)
        except OSError as error:
            self._file = None  # it may end in half a line
            with suppress(OSError):
                _append(self._refuge / self._new_name(), lines)
            raise cannot_write(path, error) from None

    def _current_file(self) -> Path:
        """A new file after each tenth of the time so far: few files, and little work in any one."""
        now = time.monotonic()
        self._began = self._began or now
        if self._file is None or now >= self._file_ends:
            self._file = self.folder / self._new_name()
            self._file_ends = now + min((now - self._began) / 10, _LONGEST_FILE_SECONDS)
        return self._file

    def _new_name(self) -> str:
        return f"{self.run_id}-{time.time_ns():016x}-{secrets.token_hex(4)}.units"

    @property
    def _refuge(self) -> Path:
        """Where units go that finished when the run's own disk was full."""
        return cache_folder() / "unsaved" / hashlib.sha256(bytes(self.folder)).hexdigest()[:16]

    def recover(self) -> None:
        """Bring back the units that a full disk turned away."""
        for path in _unit_files(self._refuge):
            with replacing(self.folder / path.name) as draft:
                draft.write_bytes(path.read_bytes())
            path.unlink()

    def files(self) -> list[Path]:
        """Of this run and of any that it replaced."""
        return [*_unit_files(self.folder), *_unit_files(self._refuge)]

    def load(self) -> dict[UnitId, Record]:
        """Every intact record. A damaged line costs that unit alone."""
        self._read_to.clear()
        records: dict[UnitId, Record] = {}
        merge(records, list(self.read_new()))
        return records

    def read_new(self) -> Iterator[Record]:
        """The records that others have stored since the last reading."""
        for path in self.files():
            start = self._read_to.get(path, 0)
            try:
                if not path.name.startswith(self.run_id) or path.stat().st_size <= start:
                    continue
                with path.open("rb") as file:
                    file.seek(start)
                    content = file.read()
            except FileNotFoundError:
                continue
            except OSError as error:
                raise RunError(f"cannot read {path}: {error.strerror}.") from None
            self._read_to[path] = start + content.rfind(b"\n") + 1  # the rest may still be on its way
            yield from filter(None, map(_decode, content.splitlines()))


def merge(records: dict[UnitId, Record], newer: list[Record]) -> None:
    """A success outranks a failure, and a later failure an earlier one."""
    for record in newer:
        if record.id not in records or records[record.id].outcome is None:
            records[record.id] = record


def _unit_files(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if _FILE_NAME.fullmatch(path.name))
    except OSError:
        return []


def _append(path: Path, lines: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(lines)
        file.flush()
        os.fsync(file.fileno())


def _encode(record: Record) -> bytes:
    unit = record.id.unit
    outcome = record.outcome and [record.outcome.tables, record.outcome.warnings]
    identity = [record.id.cell, [unit.estimator, unit.replication, unit.part]]
    fields = [*identity, record.seconds, outcome, record.failure]
    text = json.dumps(fields, separators=(",", ":"), default=lambda value: value.tolist()).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _decode(line: bytes) -> Record | None:
    check, _, text = line.partition(b" ")
    if check != b"%08x" % zlib.crc32(text) or not text:
        return None
    cell, unit, seconds, outcome, failure = json.loads(text)
    return Record(UnitId(cell, Unit(*unit)), seconds, outcome and Outcome(*outcome), failure)
