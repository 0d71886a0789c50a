"""What a cell means as a number or as a label. It is text, or a number that its file holds as one."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glrsim.arrays import Floats

Cell = str | float
Note = Callable[[str], None]
Faults = dict[int, str]  # by row; each continues a sentence that begins with the cell's text


class CellError(Exception):
    """A fault that leaves the whole column without a meaning."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row, self.message = row, message


def _spellings(*words: str) -> frozenset[str]:
    return frozenset(form for word in words for form in (word, word.lower(), word.upper(), word.title()))


NA = _spellings("NA")
NO_LABEL = NA | _spellings("", "N/A", "NaN", "#N/A", "#NV", "<NA>", "null")
MISSING = NO_LABEL | _spellings("none", "missing", "n.a.", "NaT", ".", "..", "-", "--", "–", "—", "?")
MISSING |= {":", "...", "…", *("*" * count for count in range(1, 10))}  # as statistical offices write it
IS_MISSING = "is a missing value, which cannot be used here. Fill it in or remove the row."

_GROUPING = " '’"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ILS"
)
CURRENCY = rf"(?:[A-Z]{{1,3}}\$|[$¢£¤¥֏؋৳฿៛₠-⃀﷼]|{_CODES}|kr\.?|Fr\.|Rs\.?|zł|Kč|Ft|руб\.?|円|元)"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""})
_TYPOGRAPHY |= {code + 0xFEE0: chr(code) for code in b"0123456789+-.,%$"}  # full-width forms

_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_WITH_UNIT = re.compile(rf"([-+]?) ?({CURRENCY})? *([-+\d.,(].*?) *(%|{CURRENCY})?")
_BRACKETED = re.compile(r"^\((.*)\)$")  # how accounts write a negative number
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DURATION = r"\d+ ?(?:d|days?),? \d+:[\d:.,]+|(?:\d+ ?[dhm][a-z]{0,2} ?)+\d[\d.]* ?[ms][a-z]{0,2}"
_VALUE_LIKE = re.compile(
    rf"""(?-i:\W{{0,3}}\d[\d\W]*(?:[eET][-+\d.:]+)?(?:[a-zA-Z]{{1,3}}\W?)?) | [-+]*inf | \#(?:DIV|VALUE).*
    | (?:\d\d?[-/ .]*)?{_MONTH}[-/ .,]+\d[\d\W]*(?:[ap]m)? | \d\d?{_MONTH}\d[\d\W]*
    | \d{{4}}[-/ .]?(?:[qm]\d\d?|{_MONTH}) | q[1-4][-/ ]\d{{4}} | (?-x:{_DURATION})""",
    re.I | re.X,
)
_WHY_NO_NUMBER = {
    r"[-+]*(inf|infinity|∞)": "is infinite. Correct it or remove the row.",
    r"=.*": "is a formula with no stored result. Open the file in a spreadsheet, recalculate it and save it.",
    r"[<>≤≥].*": "is a bound. Write the number alone, and mark such rows in a column that 'censored' tests.",
    rf"-?\d+:\d\d[\d:.,]* ?([ap]m)?|{_DURATION}": "is a duration or a time of day. Beside 'file', say what "
    "to count it in, as in 'unit: minutes'.",
    r"#.*": "is a spreadsheet error. Correct the cell or remove the row.",
    r".*": "is not a number. Correct it (digits only, with no unit) or remove the row.",
}


def as_cell(value: Any) -> Cell:
    """From whatever a workbook or a DataFrame holds."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, float | int | Real | Decimal):  # the first two spare the slow test for Real
        return float(value) if abs(float(value)) < 2**53 or isinstance(value, float) else str(value)
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(getattr(value, "value", value))  # a spreadsheet's error has a value


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    return "" if pd.isna(cell) else str(cell if isinstance(cell, int) else as_cell(cell)).removesuffix(".0")


def looks_like_value(cell: str) -> bool:
    """Whether this is data, even damaged data such as `<0.5`, rather than a name or a title."""
    text = cell.strip().translate(_TYPOGRAPHY)
    return 0 < len(text) <= 60 and bool(
        text in NO_LABEL or _VALUE_LIKE.fullmatch(text) or decimal_marks(text)
    )


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks with which this text is a number: none, one, or both."""
    text = _split_unit(cell)[0]
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def _marked(cell: Cell) -> list[str]:
    return decimal_marks(cell) if isinstance(cell, str) and ("." in cell or "," in cell) else []


def shown_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    return next((marks[0] for marks in map(_marked, cells) if len(marks) == 1), None)


def _split_unit(cell: str) -> tuple[str, str]:
    """The number, and its percent or currency sign."""
    text = _BRACKETED.sub(r"-\1", cell.translate(_TYPOGRAPHY).strip())
    if text.startswith(("'", '="')):  # how spreadsheets mark a number kept as text
        text = text.strip("'=\"")
    if not (match := len(text) < 400 and _WITH_UNIT.fullmatch(text)):
        return text, ""
    unit = (match[2] or "") + (match[4] or "")
    is_nil = match[3] == "-" and unit not in ("", "%")  # how accounts write zero
    return "0" if is_nil else match[1] + _BRACKETED.sub(r"-\1", match[3]), unit


def choose_mark(cells: np.ndarray, delimiter: str | None, elsewhere: Callable[[], str | None]) -> str:
    """The column's decimal mark. `elsewhere` gives the one that the other columns show, if any."""
    row = next((row for row, cell in enumerate(cells) if _marked(cell)), None)
    if row is None or (shown := shown_mark(cells)):
        return "." if row is None else str(shown)
    # Every marked number is like 1,234 or 1.234.
    mark, usual = "." if "." in cells[row] else ",", {",": ".", ";": ","}.get(delimiter or "")
    if (shown := elsewhere()) and shown in (mark, usual):
        return shown
    # 987 beside 1.234 is what thousands look like; otherwise a point is a point.
    hundreds = any(re.fullmatch(r"\d{3}", as_text(cell)) for cell in cells)
    if mark == "." and shown is None and (usual == "." or not (usual or hundreds)):
        return mark
    small, large = cells[row].replace(mark, "."), cells[row].replace(mark, "")
    remedy = f"Beside 'file', add decimal: '{mark}' for the first or decimal: '{_OTHER[mark]}' for the second"
    raise CellError(row, f"could be {small} or {large}. {remedy}.")


def read_numbers(cells: np.ndarray, mark: str, note: Note) -> tuple[Floats, Faults]:
    """Finite numbers, with NaN for the cells that are missing or have a fault."""
    with suppress(TypeError, ValueError):  # the quick way, for nothing but unadorned numbers
        if cells.dtype != object or re.fullmatch(rf"[-+0-9eE{mark}]*", "".join(cells)):
            values = np.array(cells if mark == "." else [x.replace(",", ".") for x in cells], float)
            if not np.isinf(values).any():
                return values, {}
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    read, units, faults = zip(*(_number(cell, mark, note) for cell in distinct), strict=True)
    first = {unit: at for at, unit in reversed(list(enumerate(units))) if abs(read[at]) > 0}
    if len(first) > 1 and ("%" in first or len(first.keys() - {""}) > 1):
        one, other = sorted(first.values())[:2]
        message = f"is not in the unit of '{as_text(distinct[one])}' above. Write all of them alike."
        raise CellError(int((codes == other).argmax()), message)
    rows = np.flatnonzero(np.array(faults, object)[codes]).tolist()
    return np.array(read)[codes], {row: faults[codes[row]] for row in rows}


def _number(cell: Cell, mark: str, note: Note) -> tuple[float, str, str]:
    """Its value, its unit and its fault."""
    if cell in MISSING or not (isinstance(cell, str) or math.isinf(cell)):
        return math.nan if isinstance(cell, str) else cell, "", ""
    text, unit = _split_unit(cell := str(cell))
    if not _NUMBER[mark].fullmatch(text):
        if _NUMBER[_OTHER[mark]].fullmatch(text):
            return (
                math.nan,
                "",
                f"does not fit this column's decimal mark, '{mark}'. Use one mark throughout.",
            )
        return (
            math.nan,
            "",
            next(x for key, x in _WHY_NO_NUMBER.items() if re.fullmatch(key, text, re.I | re.S)),
        )
    for applies, reading in (
        (_OTHER[mark] in text, f"'{_OTHER[mark]}' is read as a thousands separator"),
        ("(" in cell, "numbers in brackets are read as negative"),
        (text == "0" and "0" not in cell, f"'{cell}' is read as 0, as accounts write it"),
        (unit == "%", "percentages are read as fractions (5% is 0.05)"),
    ):
        if applies:
            note(reading)
    text = re.sub(f"[{_GROUPING}{_OTHER[mark]}]", "", text).replace(",", ".")
    if math.isinf(value := float(text)):
        return math.nan, "", "is too large a number. Correct it or remove the row."
    return float(Decimal(repr(value)) / 100) if unit == "%" else value, unit, ""  # so that 0.7% equals 0.007


def as_label(cell: str) -> str:
    """`2.0` is `2`, since programs write whole numbers either way."""
    whole = re.fullmatch(r"(-?\d+)[.,]00?", cell)
    return whole[1] if whole else unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def fold(name: str) -> str:
    """The form in which column names are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def letters_of(label: str) -> str:
    """What two ways of typing one label have in common."""
    return fold(label).strip(" .")


def read_labels(cells: Sequence[str], note: Note) -> list[str]:
    """Names of subjects. NA is one, such as Namibia's, unless the others are numbers."""
    labels = {cell: as_label(cell) for cell in dict.fromkeys(cells)}
    by_letters, twins = dict[str, str](), []
    for cell, label in labels.items():
        if cell in NA and not all(x in NO_LABEL or decimal_marks(x) for x in labels):
            note(f"'{cell}' is read as a name")
        elif cell in NO_LABEL:
            raise CellError(cells.index(cell), IS_MISSING)
        if re.fullmatch(r"\d[.,]\d+E\+\d\d", cell):
            message = "is an identifier that a spreadsheet has rounded. Export the column as text."
            raise CellError(cells.index(cell), message)
        if (twin := by_letters.setdefault(letters_of(label), label)) != label:
            twins.append(f"'{twin}' and '{label}' count as different labels")
    if twins:
        note(twins[0])
    return [labels[cell] for cell in cells]
