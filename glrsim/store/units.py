"""Finished units on disk: one file per batch, one line per unit."""

import json
import secrets
import zlib
from dataclasses import astuple, dataclass
from pathlib import Path

from glrsim.runner.plan import UnitId
from glrsim.runner.work import Record
from glrsim.store.files import write_text
from glrsim.tasks.base import Outcome, Unit


@dataclass(frozen=True)
class UnitStore:
    folder: Path

    def save(self, records: list[Record]) -> None:
        write_text(self.folder / f"{secrets.token_hex(8)}.units", "".join(map(_encode, records)))

    def files(self) -> list[Path]:
        return sorted(self.folder.glob("*.units"))

    def load(self) -> dict[UnitId, Record]:
        """Every intact record. A damaged line costs that unit alone; a success outranks a failure."""
        records: dict[UnitId, Record] = {}
        for path in self.files():
            for record in filter(None, map(_decode, path.read_bytes().splitlines())):
                if record.id not in records or records[record.id].outcome is None:
                    records[record.id] = record
        return records


def _encode(record: Record) -> str:
    outcome = record.outcome and [record.outcome.tables, record.outcome.warnings]
    fields = [record.id.cell, astuple(record.id.unit), record.seconds, outcome, record.failure]
    text = json.dumps(fields, separators=(",", ":"), default=lambda value: value.tolist())
    return f"{zlib.crc32(text.encode()):08x} {text}\n"


def _decode(line: bytes) -> Record | None:
    check, _, text = line.partition(b" ")
    if check != b"%08x" % zlib.crc32(text) or not text:
        return None
    cell, unit, seconds, outcome, failure = json.loads(text)
    return Record(UnitId(cell, Unit(*unit)), seconds, outcome and Outcome(*outcome), failure)
