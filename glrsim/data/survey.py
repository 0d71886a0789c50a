"""What each column of a file holds, and the keys that it takes to read it."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.columns import undeclared_codes
from glrsim.data.files.cells import MISSING
from glrsim.data.files.tables import Table, read_table
from glrsim.data.files.times import holds_durations, is_moment
from glrsim.data.options import DataSettings
from glrsim.errors import InputError, listing

_UNIT = "minutes"
_MOST_BAD_SHARE = 0.1  # of cells that cannot be read, in what is still a column of numbers


@dataclass(frozen=True)
class Finding:
    name: str
    holds: str
    values: Floats | None = None  # without the missing ones; None unless it can be fitted
    keys: dict[str, Any] = field(default_factory=dict)
    obstacle: InputError | None = None

    @property
    def counts_the_rows(self) -> bool:
        return self.values is not None and len(self.values) > 2 and bool((np.diff(self.values) == 1).all())


def survey(settings: DataSettings) -> tuple[list[Finding], list[str]]:
    """With the reader's notes. The file is relative to the working directory."""
    table = read_table(settings.model_copy(update={"unit": _UNIT}), Path())
    repeated = {name for name, count in Counter(table.columns).items() if count > 1}
    findings = [
        Finding(name, "a name that several columns have") if name in repeated else _examined(table, name)
        for name in dict.fromkeys(table.columns)
    ]
    return findings, table.notes


def _examined(table: Table, name: str) -> Finding:
    if not (cells := [cell for cell in table.texts(name) if cell not in MISSING]):
        return Finding(name, "nothing")
    is_duration = holds_durations(cells[:1]) and cells[0][0].isdigit() and not {*cells[0][1:]} & {*"-/"}
    if not is_duration and is_moment(cells[0]):
        return Finding(name, f"dates, from {cells[0]} to {cells[-1]}")
    try:
        values = table.numbers(name, allow_missing=True)
    except InputError as error:
        if np.mean([not any(map(str.isdigit, cell[:2])) for cell in cells]) > _MOST_BAD_SHARE:
            labels = [label for label, _ in Counter(cells).most_common()]
            return Finding(name, f"text, {len(labels):,} labels: {listing(labels, 4)}")
        return Finding(name, "numbers that cannot be read yet", obstacle=error)
    keys: dict[str, Any] = {"unit": _UNIT} if is_duration else {}
    if codes := undeclared_codes(values):
        keys["missing"] = [int(code) if code.is_integer() else code for code in codes]
    known = values[~np.isnan(values) & ~np.isin(values, codes)]
    kind = "durations in minutes" if is_duration else "numbers" if (known % 1).any() else "whole numbers"
    holds = f"{kind}, from {known.min():.6g} to {known.max():.6g}"
    holds += f"; {len(values) - len(known):,} missing" * (len(known) < len(values))
    holds += f", counting {listing(keys['missing'])}" if codes else ""
    return Finding(name, holds, known, keys)
