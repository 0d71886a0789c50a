"""A log with one row for each visit to a station."""

from collections.abc import Sequence

import numpy as np

from glrsim.arrays import Bools, Ints
from glrsim.data.dataset import SUBJECTS, Dataset, Observed
from glrsim.data.files.options import FileSettings, Name
from glrsim.data.files.tables import Table, checksum
from glrsim.errors import InputError, at_key, listing, suggest

TIMES = ("arrived", "started", "left")
STATION, TYPE = "station", "type"


class LogSettings(FileSettings):
    """Each key names a column. By default that is the column with the key's own name, if there is one."""

    arrived: Name | None = None
    started: Name | None = None
    left: Name | None = None
    station: Name | None = None
    type: Name | None = None
    subject: Name | None = None
    time_unit: str | None = None


def read_visits(
    table: Table, settings: LogSettings, stations: Sequence[str], types: Sequence[str]
) -> Dataset:
    """Its values are the `TIMES`. Without a column for them, the starts are infinite. Raises InputError."""

    def column(key: str) -> str | None:
        return getattr(settings, key) or (key if table.has(key) else None)

    def codes(key: str, names: Sequence[str]) -> Ints:
        if not (name := column(key)):
            if names[1:]:
                raise InputError(
                    f"the model has several, so name the column that says which, as in '{key}: COLUMN'.",
                    ("data", key),
                )
            return np.zeros(len(table), int)
        known, labels = {x.casefold(): k for k, x in enumerate(names)}, table.labels(name)
        found = np.array([known.get("_".join(x.casefold().split()), -1) for x in labels])
        for row in np.flatnonzero(found < 0)[:1]:
            raise InputError(
                f"the model has no {key} '{labels[row]}'. {suggest(labels[row], names)}",
                place=table.place(row),
            )
        return found

    for key in (key for key in ("arrived", "left") if not column(key)):
        raise InputError(
            f"name the column of these times, as in '{key}: COLUMN'. {suggest('', table.columns)}",
            ("data", key),
        )
    times, named = (
        np.full((len(TIMES), len(table)), np.inf),
        [k for k, key in enumerate(TIMES) if column(key)],
    )
    with at_key("data"):
        times[named] = table.moments([str(column(TIMES[k])) for k in named], settings.time_unit)
    for is_wrong, cause in (
        (np.isnan(times[0]), "the arrival is missing. Fill it in, or remove the row"),
        (times[1] < times[0], "the service starts before the arrival. Correct the row"),
        (
            times[2] < np.where(np.isfinite(times[1]), times[1], times[0]),
            "the visit ends before it or its service starts. Correct the row",
        ),
    ):
        require_none(table, is_wrong, cause)
    labels, subjects = (
        np.unique(table.labels(name), return_inverse=True)
        if (name := column("subject"))
        else (np.empty(0), None)
    )
    levels = {STATION: codes(STATION, stations), TYPE: codes(TYPE, types)}
    return Dataset(
        Observed(times, times),
        subjects,
        origin=table.origin,
        levels=levels,
        labels={SUBJECTS: list(map(str, labels))},
    )


def require_none(rows: Table | Dataset, is_wrong: Bools, cause: str) -> None:
    if len(wrong := np.flatnonzero(is_wrong)):
        others = listing((rows.place(k).rpartition(" ")[2] for k in wrong[1:7]), 5)
        raise InputError(
            f"{cause}." + f" So do {len(wrong) - 1:,} more: {others}." * bool(others),
            place=rows.place(wrong[0]),
        )


def log_checksum(data: Dataset) -> str:
    return checksum(data.observed.low, *data.levels.values(), data.levels_of(None))
