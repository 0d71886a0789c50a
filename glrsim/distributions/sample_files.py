"""The data files that laws resample, as a config's folder holds them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from glrsim.arrays import Floats
from glrsim.data.files.options import FileSettings


@dataclass
class SampleFiles:
    """Reads each column once, and keeps what a run must record of it."""

    folder: Path
    checksums: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _columns: dict[tuple[FileSettings, str | None], Floats] = field(default_factory=dict)

    def column(self, settings: FileSettings, name: str | None) -> Floats:
        from glrsim.data.files.tables import checksum, read_table  # few configs need the readers

        if (settings, name) not in self._columns:
            table = read_table(settings, self.folder)
            values = self._columns[settings, name] = table.numbers(name)
            place = ":".join(each for each in (settings.file, settings.sheet, name) if each)
            self.checksums[f"resample {place}"] = checksum(values)
            self.notes += table.notes
        return self._columns[settings, name]


_current: ContextVar[SampleFiles | None] = ContextVar("sample_files", default=None)


@contextmanager
def sample_files(folder: Path) -> Iterator[SampleFiles]:
    """Laws that are read inside the block look for their files in `folder`."""
    files = SampleFiles(folder)
    token = _current.set(files)
    try:
        yield files
    finally:
        _current.reset(token)


def read_column(settings: FileSettings, name: str | None) -> Floats:
    """From the working directory, outside any `sample_files` block."""
    return (_current.get() or SampleFiles(Path())).column(settings, name)
