"""Whole files or none, and tables that read back as they were written."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from glrsim.errors import InputError, RunError

DRAFT_SUFFIX = ".draft"
DRAFT_NAME = re.compile(r"\..+\.[0-9a-f]{8}\.draft")
_TEXT_COLUMNS = (
    "estimator",
    "quantity",
    "parameter",
    "other",
    "measure",
    "message",
    "column",
    "label",
    "effect",
    "output",
    "law",
)
_SHARED_NAMES = 6  # of columns, which no other table would have by chance
_FORMULA = r"[=+\-@\t\r']"  # a spreadsheet would run a cell that starts so; an apostrophe keeps it text
# pandas 3.1 reads every digit by default, and warns of this option.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the file's place only once it is whole."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}{DRAFT_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def cannot_write(path: Path, error: OSError) -> RunError:
    return RunError(
        f"cannot write {path}: {error.strerror or error}. Finished work is kept; mend this and run the "
        "command again."
    )


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_table(path: Path, table: pd.DataFrame) -> None:
    with replacing(path) as draft:
        safe = _on_text(table, rf"^(?={_FORMULA})", "'")
        safe.to_csv(draft, index=False, lineterminator="\n")


def write_new_table(path: Path, table: pd.DataFrame) -> None:
    """Outside a run directory, where only an earlier table of this kind is replaced."""
    with suppress(FileNotFoundError):
        try:
            header = pd.read_csv(path, nrows=0).columns
        except (ValueError, IsADirectoryError, PermissionError):
            header = pd.Index([])
        if len(header.intersection(table.columns)) < min(_SHARED_NAMES, table.shape[1]):
            raise InputError(f"{path} holds something else, and is left as it is. Name another file.")
    write_table(path, table)


def read_stored_table(path: Path, text_columns: Iterable[str] = ()) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            path,
            keep_default_na=False,
            na_values=[""],
            dtype=dict.fromkeys([*_TEXT_COLUMNS, *text_columns], object),
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} ({error}). Run its config again to rewrite it.") from None
    return _on_text(table, rf"^'(?={_FORMULA})", "")


def _on_text(table: pd.DataFrame, pattern: str, replacement: str) -> pd.DataFrame:
    """Substitute in the header and in text cells; by distinct value, as a long table holds few."""
    table = table.rename(columns=lambda name: re.sub(pattern, replacement, str(name)))
    changed = {}
    for name in table.select_dtypes(exclude=["number", "bool"]).columns:
        texts = [value for value in table[name].unique() if isinstance(value, str)]
        new = {text: re.sub(pattern, replacement, text) for text in texts if re.match(pattern, text)}
        if new:
            changed[name] = table[name].replace(new)
    return table.assign(**changed)
