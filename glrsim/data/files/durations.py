"""Durations and times of day, as seconds."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.files.cells import MISSING, CellError

_LONGEST = 60  # characters
_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_CLOCK = re.compile(
    r"""(?P<sign>-?) (?: (?P<days>\d+) [ ]? (?:d|days?) ,? [ ] )?
        (?P<a>\d+) : (?P<b>[0-5]?\d) (?: : (?P<c>[0-5]?\d) )? (?: [.,] (?P<fraction>\d+) )?
        (?: [ ]? (?P<half>[ap]) \.? m \.? )?""",
    re.VERBOSE | re.ASCII,
)
_PART = r"(\d+(?:[.,]\d+)?) ?(?:(d)(?:ays?)?|(h)(?:ours?|rs?)?|(m)(?:in(?:ute)?s?)?|(s)(?:ec(?:ond)?s?)?),? ?"
_SPELLED = re.compile(rf"(?:pt)?(?:{_PART})+", re.ASCII)


def holds_durations(cells: Sequence[str]) -> bool:
    first = next((cell for cell in cells if cell not in MISSING and cell != "0"), "")
    return bool(_SPELLED.fullmatch(_plain(first))) or any(":" in cell and cell != ":" for cell in cells)


def read_durations(cells: Sequence[str], clock: str | None, note: Callable[[str], None]) -> Floats:
    """From the likes of 0:03:25, 2:30 PM and 3m 25s, with NaN for the missing cells.

    `clock` says what 3:25 is, if the user has.
    """
    seconds, clocks = dict[str, float](), dict[str, re.Match[str]]()
    for cell in dict.fromkeys(cells):
        if cell in MISSING or cell == "0":
            seconds[cell] = 0.0 if cell == "0" else math.nan
        elif match := _CLOCK.fullmatch(text := _plain(cell)):
            clocks[cell] = match
        elif _SPELLED.fullmatch(text):
            parts = re.findall(_PART, text)
            seconds[cell] = sum(float(x.replace(",", ".")) * _SECONDS["".join(unit)] for x, *unit in parts)
        else:
            raise CellError(cells.index(cell), "is not a duration. Write it like 0:03:25.")
    short = [cell for cell, match in clocks.items() if not any(match.group("c", "fraction", "half", "days"))]
    if short and not (clock := clock or _shown_clock(list(clocks.values()))):
        a, b = clocks[short[0]].group("a", "b")
        raise CellError(
            cells.index(short[0]),
            f"could be {int(a)} min {int(b)} s or {int(a)} h {int(b)} min. Beside 'file', add 'clock: mm:ss' "
            "for the first or 'clock: hh:mm' for the second.",
        )
    if len(clocks) > 2 and all(match["c"] == "00" and not match["half"] for match in clocks.values()):
        note("no time has seconds. A spreadsheet turns 3:25 into 3:25:00, which is read as hours")
    seconds |= {cell: _seconds(match, clock) for cell, match in clocks.items()}
    return np.array([seconds[cell] for cell in cells])


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").lower() if len(cell) <= _LONGEST else ""


def _shown_clock(matches: Sequence[re.Match[str]]) -> str | None:
    """A stopwatch writes 3:25.4, and adds the hours only once there are some."""
    if any(match["fraction"] and not match["c"] for match in matches):
        return "mm:ss"
    long = [int(match["a"]) for match in matches if match["c"]]
    if long and min(long) > 0 and max(int(match["a"]) for match in matches if not match["c"]) >= 24:
        return "mm:ss"
    return None


def _seconds(match: re.Match[str], clock: str | None) -> float:
    days, a, b, c = (int(part or 0) for part in match.group("days", "a", "b", "c"))
    if match["half"]:
        a = a % 12 + 12 * (match["half"] == "p")
    elif not match["c"] and not match["days"] and (match["fraction"] or clock == "mm:ss"):
        a, b, c = 0, a, b
    whole = sum(part * size for part, size in zip((days, a, b, c), _SECONDS.values(), strict=True))
    return float(f"{match['sign']}{whole}.{match['fraction'] or 0}")
