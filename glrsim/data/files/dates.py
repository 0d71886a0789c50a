"""Dates and clock times as elapsed time."""

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.files.cells import MISSING, CellError, missing_cell
from glrsim.data.files.durations import read_durations
from glrsim.errors import InputError, suggest

_DAY = 86_400
SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "quarters": 365.25 / 4 * _DAY,
    "years": 365.25 * _DAY,
}

_MONTHS = {
    spelling.lower(): number
    for number, name in enumerate(calendar.month_name[1:], start=1)
    for spelling in (name, name[:3], name[:4])
}
_MOMENT = re.compile(
    r"""(?: (?P<a>\d{1,4}|[a-z]{3,9}) (?P<separator>[-/. ])[ ]? (?P<b>\d\d?|[a-z]{3,9})
            [-/., ]{1,2} (?P<c>\d{4}|\d\d?) (?:$|t|,?[ ]+) )?
        (?: (?P<hour>\d{1,4}) : (?P<minute>[0-5]\d) (?: : (?P<second>[0-5]\d(?:[.,]\d+)?) )?
            [ ]? (?P<half>am|pm)? [ ]? (?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)? )?""",
    re.VERBOSE | re.ASCII,
)


_PERIODS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})(?:[-/]|[-/ ]?m)(?P<month>\d\d?)",
        r"(?P<year>\d{4})[-/ .]?(?P<month>[a-z]{3,9})",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})[-/ .,]{0,2}(?P<year>\d{4}|(?<=-)\d\d)",
        r"(?P<year>\d{4})[-/ .]?q(?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[-/ ](?P<year>\d{4})",
    )
]
_RUN_TOGETHER = re.compile(r"^(\d\d?)([a-z]{3})(\d{4}|\d\d)(?::|\b)", re.ASCII)  # as Stata and SAS write
_PACKED = re.compile(r"(19\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?", re.ASCII)


def seconds_in(unit: str) -> float:
    seconds = SECONDS.get(unit.strip().lower().removesuffix("s") + "s")
    if seconds is None:
        raise InputError(f"unknown time unit '{unit}'. {suggest(unit, SECONDS)}")
    return seconds


def _match(cell: str) -> re.Match[str] | None:
    text = " ".join(_RUN_TOGETHER.sub(r"\1 \2 \3 ", cell.lower()).split())
    return _MOMENT.fullmatch(text) if cell else None


def _period(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell.lower()) for form in _PERIODS)), None)


def unpacked(cells: Sequence[str]) -> list[str] | None:
    """With dashes, if all are written like 202401 or all like 20240131."""
    spelled = {}
    for cell in dict.fromkeys(cells):
        if len(cell) != len(cells[0]) or not (match := _PACKED.fullmatch(cell)):
            return None
        spelled[cell] = "-".join(filter(None, match.groups()))
    return [spelled[cell] for cell in cells]


def is_moment(cell: str) -> bool:
    return bool(_match(cell) or _period(cell))


def read_times(
    cells: Sequence[str], unit: float, order: str | None, clock: str | None, note: Callable[[str], None]
) -> Floats:
    """Since the earliest date, in units of so many seconds. Clock times with no date count from 0:00."""
    if _period(cells[0]):
        return _read_periods(cells, unit, note)
    if clock == "mm:ss":
        if np.isnan(seconds := read_durations(cells, clock, note)).any():
            raise missing_cell(int(np.isnan(seconds).argmax()))
        return seconds / unit
    return _read_moments(cells, order, note) / unit


def _read_periods(cells: Sequence[str], unit: float, note: Callable[[str], None]) -> Floats:
    """Months and quarters, which are all equally long in a unit of a month or more."""
    starts = {}
    for cell in dict.fromkeys(cells):
        if cell in MISSING:
            raise missing_cell(cells.index(cell))
        parts = match.groupdict() if (match := _period(cell)) else {}
        try:
            month = 3 * int(parts["quarter"]) - 2 if "quarter" in parts else _month(parts["month"])
            starts[cell] = date(_year(parts["year"]), month, 1)
        except (KeyError, ValueError):
            message = "is not a month or a quarter. Write all of them like 2024-01 or 2024Q1."
            raise CellError(cells.index(cell), message) from None
        if len(parts["year"]) == 2:
            note("the likes of 'Jan-20' are read as a month and a year from 1969 to 2068")
    by_month = unit >= SECONDS["months"]
    numbers = {
        cell: 12 * day.year + day.month if by_month else day.toordinal() for cell, day in starts.items()
    }
    values = np.array([numbers[cell] for cell in cells], dtype=float)
    note(f"time counts from the earliest date, {cells[int(values.argmin())]}")
    return (values - values.min()) / (unit / SECONDS["months" if by_month else "days"])


def _read_moments(cells: Sequence[str], order: str | None, note: Callable[[str], None]) -> Floats:
    matches: dict[str, re.Match[str]] = {}
    for cell in dict.fromkeys(cells):
        if cell in MISSING:
            raise missing_cell(cells.index(cell))
        if (match := _match(cell)) is None:
            raise CellError(cells.index(cell), "is not a date. Write it like 2024-01-31 or 2024-01-31 14:30.")
        first = matches.get(cells[0], match)
        for part, noun in (("a", "date"), ("zone", "time zone")):
            if bool(match[part]) != bool(first[part]):
                message = f"and '{cells[0]}' above do not both have a {noun}. Write all of them alike."
                raise CellError(cells.index(cell), message)
        matches[cell] = match
    days = _days(cells, matches, order)
    origin = min(days.values())
    seconds = {cell: (days[cell] - origin) * _DAY + _clock(match) for cell, match in matches.items()}
    values = np.array([seconds[cell] for cell in cells], dtype=float)
    if not first["a"]:
        if any(not match["second"] for match in matches.values()):
            note("times like 1:30 are read as hours and minutes; for minutes and seconds, add 'clock: mm:ss'")
        return values
    if any(len(match["a"]) < 4 and len(match["c"]) < 4 for match in matches.values()):
        note("two-digit years are read as 1969 to 2068")
    note(f"time counts from the earliest date, {cells[int(values.argmin())]}")
    return values - values.min()


def _days(cells: Sequence[str], matches: dict[str, re.Match[str]], order: str | None) -> dict[str, int]:
    """Each cell's day number, in the one order of day and month that fits the whole column."""
    readings, misfits = [], []
    for candidate in [order] if order else ["dmy", "mdy"]:
        days = {}
        for cell, match in matches.items():
            try:
                days[cell] = _day(match, candidate, stated=order is not None)
            except (ValueError, KeyError):
                misfits.append(cells.index(cell))
                break
        else:
            readings.append(days)
    if not readings:
        message = "is not a date on the calendar, with day and month in this column's order. Correct it."
        raise CellError(max(misfits), message)
    for cell, day in readings[0].items():
        if day != readings[-1][cell]:
            remedy = "Beside 'file', add 'date_order: dmy' or 'date_order: mdy'."
            raise CellError(cells.index(cell), f"could have the day or the month first. {remedy}")
    return readings[0]


def _day(match: re.Match[str], order: str, stated: bool) -> int:
    a, b, c = match.group("a", "b", "c")
    if not a:
        return 0
    if a.isalpha():
        order = "mdy"
    elif len(a) == 4:
        order = "ymd"
    elif (b.isalpha() and order != "ymd") or (match["separator"] == "." and not stated):
        order = "dmy"  # no country puts the month first with dots
    year, month, day = ((a, b, c)[order.index(part)] for part in "ymd")
    return date(_year(year), _month(month), int(day)).toordinal()


def _year(text: str) -> int:
    return int(text) + (0 if len(text) > 2 else 1900 if int(text) >= 69 else 2000)


def _month(text: str) -> int:
    return _MONTHS[text] if text.isalpha() else int(text)


def _clock(match: re.Match[str]) -> float:
    if not match["hour"]:
        return 0.0
    hour, minute = int(match["hour"]), int(match["minute"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    zone = (match["zone"] or "z").replace(":", "")
    if zone[0] in "+-":
        minute -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    return 3600 * hour + 60 * minute + float((match["second"] or "0").replace(",", "."))
