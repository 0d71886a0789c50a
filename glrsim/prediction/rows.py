"""The new rows that `predict` asks for, numbered as the fit's data are."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from glrsim.arrays import Ints
from glrsim.data.continued import relabelled
from glrsim.data.dataset import SUBJECTS, Dataset, Observed, Origin
from glrsim.data.files.options import FileSettings
from glrsim.data.options import DataSettings, NewRowSettings, SourceSettings
from glrsim.data.reading import DataReader
from glrsim.errors import InputError
from glrsim.symbolic.syntax import indicated

MOST_ROWS = 10_000_000
_TIME = "[new time]"


@dataclass(frozen=True)
class NewRows:
    data: Dataset  # whose labels go on from those of the fit's
    at: Ints  # from 1: each one's step, or its place among the rows
    notes: Sequence[str] = ()
    checksums: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Needs:
    """What a model must know of a new row."""

    covariates: Sequence[str]
    columns: Sequence[str]  # with levels
    closed: Collection[str]  # those of them in which no level may be new
    is_linked: bool  # whether a row goes on from its subject's last
    is_timed: bool = False


def next_rows(data: Dataset, steps: int, needs: Needs) -> Dataset:
    """So many blank rows for each subject, which are otherwise like its last."""
    rows = data.excerpt((data.lasts if needs.is_linked else data.lasts[-1:]).repeat(steps))
    blank = Observed.points(np.full(rows.observed.low.shape, np.nan))
    return replace(rows, observed=blank, weights=None, window=None, origin=Origin("new row "))


def read_new_rows(
    wanted: NewRowSettings, source: SourceSettings, data: Dataset, needs: Needs, folder: Path
) -> NewRows:
    """`source` is the fit's `data`, whose names for the columns still hold. Raises InputError."""
    try:
        return (_steps if wanted.steps else _rows)(wanted, source, data, needs, folder)
    except InputError as error:
        error.key = ("predict", *error.key[error.key[:1] == ("data",) :]) if not error.place else error.key
        error.place = error.place and re.sub(r"^data\b", "predict", error.place)
        error.message = re.sub(
            r"Fill it in, or leave such rows out .*", "Fill it in, or remove the row.", error.message
        )
        raise


def _reader(wanted: NewRowSettings, source: SourceSettings, folder: Path) -> DataReader:
    aliases = {name: x for name, x in (source.covariates or {}).items() if isinstance(x, str) and wanted.file}
    listed = {_TIME: wanted.time} if wanted.time is not None else {}
    keys = {key: getattr(wanted, key) for key in (*FileSettings.model_fields, "subject")}
    covariates = aliases | (wanted.covariates or {}) | listed
    return DataReader(
        DataSettings.model_construct(
            **keys, covariates=covariates, missing=source.missing, not_missing=source.not_missing
        ),
        folder,
    )


def _column_of(covariate: str) -> str:
    return (indicated(covariate) or [covariate])[0]


def _steps(
    wanted: NewRowSettings, source: SourceSettings, data: Dataset, needs: Needs, folder: Path
) -> NewRows:
    steps, listed = wanted.steps or 1, wanted.covariates or {}
    if steps * len(data.runs) ** needs.is_linked > MOST_ROWS:
        raise InputError(f"these are over {MOST_ROWS:,} predictions. Ask for fewer.", ("steps",))
    rows, (earlier, later) = (
        next_rows(data, steps, needs),
        (data if needs.is_linked else replace(data, subjects=None)).pairs,
    )
    known = {name: (_column_of(name), data.covariates[name]) for name in needs.covariates}
    for column, values in [*known.values(), *((x, data.levels[x]) for x in needs.columns)]:
        if column not in listed and (values[earlier] != values[later]).any():
            raise InputError(
                f"the model needs '{column}' at each step. List it, as in 'covariates: "
                f"{{{column}: [...]}}', or give a "
                "file of new rows."
            )
    at = np.tile(np.arange(1, steps + 1), len(rows) // steps)
    if listed:
        for name in (name for name, values in listed.items() if len(values) != steps):
            raise InputError(f"list a value for each of the {steps:,} steps.", ("covariates", name))
        names, columns = (
            [x for x in known if known[x][0] in listed],
            [x for x in needs.columns if x in listed],
        )
        given = relabelled(
            _reader(wanted, source, folder).new_rows(1, names, columns), data, needs.closed
        ).take(at - 1)
        rows = replace(
            rows.with_covariates(given.covariates),
            levels={**rows.levels, **given.levels},
            labels=given.labels,
        )
    if rows.times is not None:
        rows = replace(rows, times=rows.times + at * (wanted.interval or getattr(source, "interval", 1.0)))
    return NewRows(rows, at)


def _rows(
    wanted: NewRowSettings, source: SourceSettings, data: Dataset, needs: Needs, folder: Path
) -> NewRows:
    reader = _reader(wanted, source, folder)

    def own(key: str) -> str | None:
        """The column that the fit had under this key, if the new rows have it too."""
        name = x if isinstance(x := getattr(source, key, None), str) else key
        return (
            name if name in (wanted.covariates or ()) or (reader.table and reader.table.has(name)) else None
        )

    for name in (*map(_column_of, needs.covariates), *needs.columns):
        if name not in (reader.settings.covariates or ()) and not (reader.table and reader.table.has(name)):
            remedy = (
                f"Add that column to {wanted.file}"
                if reader.table
                else f"Add '{name}: [...]' to 'covariates'"
            )
            raise InputError(f"the model needs '{name}' in each new row. {remedy}.")
    subject = (
        wanted.subject
        if wanted.subject is not None
        else own("subject")
        if data.labels.get(SUBJECTS)
        else None
    )
    if needs.is_linked and subject is None and len(data.runs) > 1:
        raise InputError(
            "the fit has several subjects. Give each new row's under 'subject'; a new label starts afresh."
        )
    time = None if not needs.is_timed else _TIME if wanted.time is not None else own("time")
    if time and getattr(source, "time_unit", None):
        raise InputError(
            "the fit may have counted time from its first date. Give 'steps' and their 'interval'."
        )
    reader.settings = reader.settings.model_copy(update={"subject": subject if needs.is_linked else None})
    rows = relabelled(
        reader.new_rows(len(data.values), needs.covariates, needs.columns, time), data, needs.closed
    )
    if not len(rows):
        raise InputError("there are no new rows. List their covariates, or give 'steps'.")
    if needs.is_timed:
        rows = _timed(rows, data, wanted.interval or getattr(source, "interval", 1.0))
    checksums = {f"predict: {name}": x for name, x in reader.checksums.items()}
    return NewRows(
        rows,
        np.arange(1, len(rows) + 1),
        [x for x in reader.notes if not x.startswith("Covariates")],
        checksums,
    )


def _timed(rows: Dataset, data: Dataset, interval: float) -> Dataset:
    """A subject's new rows follow its last, by default at even times."""
    assert data.times is not None
    subjects = rows.levels_of(None)
    ends = np.append(data.times[data.lasts], np.full(subjects.max() + 1, np.nan))[subjects]
    if rows.times is None:
        return replace(rows, times=np.nan_to_num(ends, nan=-interval) + (rows.positions + 1) * interval)
    ends[rows.pairs[1]] = rows.times[rows.pairs[0]]
    for row in np.flatnonzero((rows.times < ends) | np.isnan(rows.times))[:1]:
        raise InputError(
            f"the time {rows.times[row]:g} does not follow this subject's last, {ends[row]:g}. Correct it.",
            place=rows.place(row),
        )
    return rows
