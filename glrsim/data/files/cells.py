"""What the text of a cell means as a number or as a label."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from glrsim.arrays import Floats


class StoredNumber(str):
    """A number that a workbook holds as a number, so that its point is a decimal point."""

    __slots__ = ()


class CellError(Exception):
    """A cell cannot be read. The message continues a sentence that begins with the cell's text."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row
        self.message = message


def _spellings(*words: str) -> frozenset[str]:
    return frozenset(form for word in words for form in (word, word.lower(), word.upper(), word.title()))


NA = _spellings("NA")
NO_LABEL = NA | _spellings("", "N/A", "NaN", "#N/A", "#NV", "<NA>", "null")
MISSING = NO_LABEL | _spellings("none", "missing", "n.a.", "NaT", ".", "..", "-", "--", "–", "—", "?")
MISSING |= {":", "...", "…", *("*" * count for count in range(1, 10))}  # as statistical offices write it

_GROUPING = " '’"
_SIGNS = "$¢£¤¥֏؋৳฿៛₠-⃀﷼"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ILS"
)
CURRENCY = rf"(?:[A-Z]{{1,3}}\$|[{_SIGNS}]|{_CODES}|kr\.?|Fr\.|Rs\.?|zł|Kč|Ft|руб\.?|円|元)"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""})
_TYPOGRAPHY |= {code + 0xFEE0: chr(code) for code in b"0123456789+-.,%$"}  # full-width forms


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_OTHER = {".": ",", ",": "."}
_NUMBER = {mark: _number_pattern(mark, other) for mark, other in _OTHER.items()}
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}\n]*") for mark in _OTHER}
_WITH_UNIT = re.compile(rf"([-+]?) ?({CURRENCY})? *([-+\d.,(].*?) *(%|{CURRENCY})?")
_VALUE_LIKE = re.compile(r"\W{0,3}\d[\d\W]*(?:[eET][-+\d.:]+)?(?:[a-zA-Z]{1,3}\W?)?")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NAMED_DATE = re.compile(rf"(?:\d\d?[-/ .]*)?(?:{_MONTHS})[a-z]*[-/ .,]+\d[\d\W]*(?:[ap]m)?", re.I)
_PERIOD = re.compile(
    rf"\d\d?(?:{_MONTHS})\d[\d\W]*|\d{{4}}[-/ .]?(?:[qm]\d\d?|(?:{_MONTHS})[a-z]*)|q[1-4][-/ ]\d{{4}}", re.I
)
_SPELLED_DURATION = re.compile(
    r"\d+ ?(?:d|days?),? \d+:[\d:.,]+|(?:\d+ ?[dhm][a-z]{0,2} ?)+\d[\d.]* ?[ms][a-z]{0,2}"
)


def looks_like_value(cell: str) -> bool:
    """Whether this is data, even damaged data such as `<0.5`, rather than a name or a title."""
    text = cell.strip().translate(_TYPOGRAPHY)
    if not text or len(text) > 60:
        return False
    is_word = text in NO_LABEL or text.lower().lstrip("+-") == "inf" or text.startswith(("#DIV", "#VALUE"))
    forms = (_VALUE_LIKE, _NAMED_DATE, _PERIOD, _SPELLED_DURATION)
    return is_word or any(form.fullmatch(text) for form in forms) or bool(decimal_marks(text))


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks with which this text is a number: none, one, or both."""
    text = _split_unit(cell)[0]
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber):
            marks = decimal_marks(cell)
            if len(marks) == 1:
                return marks[0]
    return None


def _split_unit(cell: str) -> tuple[str, str]:
    """The number, and its percent or currency sign."""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY).strip()
    text = _unbracketed(text)
    if text.startswith(("'", '="')):  # how spreadsheets mark a number kept as text
        text = text.strip("'=\"")
    match = _WITH_UNIT.fullmatch(text) if len(text) < 400 else None
    if not match:
        return text, ""
    unit = (match[2] or "") + (match[4] or "")
    is_nil = match[3] == "-" and unit not in ("", "%")  # how accounts write zero
    return "0" if is_nil else match[1] + _unbracketed(match[3]), unit


def _unbracketed(text: str) -> str:
    """Accounts write a negative number in brackets."""
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def last_digit(cell: str, mark: str) -> float:
    """The worth of one unit in the last place of a number as it is written."""
    text, unit = _split_unit(cell)
    if not decimal_marks(cell):  # a duration
        return 0.0
    digits, _, exponent = text.lower().partition("e")
    decimals = len(digits.partition("." if isinstance(cell, StoredNumber) else mark)[2])
    return float(f"1e{int(exponent or 0) - decimals - 2 * (unit == '%')}")


def choose_mark(cells: Sequence[str], delimiter: str | None, elsewhere: Callable[[], str | None]) -> str:
    """The column's decimal mark. `elsewhere` gives the one that the other columns show, if any."""
    joined = "".join(cells)
    if "," not in joined and "." not in joined:
        return "."
    if shown := shown_mark(cells):
        return shown
    for row, cell in enumerate(cells):
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber) and decimal_marks(cell):
            return _settle(row, cells, delimiter, elsewhere())
    return "."


def _settle(row: int, cells: Sequence[str], delimiter: str | None, elsewhere: str | None) -> str:
    """Every marked number in the column is like 1,234 or 1.234, and this row has the first."""
    mark = "." if "." in cells[row] else ","
    usual = {",": ".", ";": ","}.get(delimiter or "")
    if elsewhere is not None and elsewhere in (mark, usual):
        return elsewhere
    # 987 beside 1.234 is what thousands look like; otherwise a point is a point.
    hundreds = any(len(cell) == 3 and cell.isdigit() for cell in cells)
    if mark == "." and elsewhere is None and (usual == "." or not (usual or hundreds)):
        return mark
    small, large = cells[row].replace(mark, "."), cells[row].replace(mark, "")
    remedy = f"Beside 'file', add decimal: '{mark}' for the first or decimal: '{_OTHER[mark]}' for the second"
    raise CellError(row, f"could be {small} or {large}. {remedy}.")


def read_numbers(cells: Sequence[str], mark: str, allow_missing: bool, note: Callable[[str], None]) -> Floats:
    """Finite numbers, with NaN for the missing cells if those are allowed."""
    values = np.full(len(cells), np.nan)
    present = ~np.fromiter(map(MISSING.__contains__, cells), bool, len(cells))
    plain = _read_plain(cells if present.all() else [cell for cell in cells if cell not in MISSING], mark)
    if plain is not None and (allow_missing or present.all()):
        values[present] = plain
        return values
    units: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if cell in MISSING:
            if not allow_missing:
                raise missing_cell(row)
            continue
        text, unit = _split_unit(cell)
        values[row] = _read_number(row, text, "." if isinstance(cell, StoredNumber) else mark, unit, note)
        if "(" in cell:
            note("numbers in brackets are read as negative")
        elif text == "0" and "0" not in cell:
            note(f"'{cell}' is read as 0, as accounts write it")
        if values[row] != 0:
            units.setdefault(unit, row)
    if len(units) > 1 and ("%" in units or len(units.keys() - {""}) > 1):
        first, second = list(units.values())[:2]
        raise CellError(second, f"is not in the unit of '{cells[first]}' above. Write all of them alike.")
    if "%" in units:
        note("percentages are read as fractions (5% is 0.05)")
    return values


def missing_cell(row: int) -> CellError:
    return CellError(row, "is a missing value, which cannot be used here. Fill it in or remove the row.")


def _read_plain(cells: Sequence[str], mark: str) -> Floats | None:
    """The quick way, for a column of nothing but unadorned finite numbers."""
    joined = "\n".join(cells)
    if not _PLAIN[mark].fullmatch(joined):
        return None
    try:
        texts = cells if mark == "." else joined.replace(",", ".").split("\n")
        values = np.array(list(map(float, texts)))
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def _read_number(row: int, text: str, mark: str, unit: str, note: Callable[[str], None]) -> float:
    if not _NUMBER[mark].fullmatch(text):
        raise CellError(row, _why_not(text, mark))
    if _OTHER[mark] in text:
        note(f"'{_OTHER[mark]}' is read as a thousands separator")
    for separator in _GROUPING + _OTHER[mark]:
        text = text.replace(separator, "")
    text = text.replace(",", ".")
    if unit == "%" and "e" not in text.lower():
        value = float(text + "e-2")  # rounds once, so 0.7% equals 0.007
    else:
        value = float(text) / (100 if unit == "%" else 1)
    if math.isinf(value):
        raise CellError(row, "is too large a number. Correct it or remove the row.")
    return value


def _why_not(text: str, mark: str) -> str:
    if _NUMBER[_OTHER[mark]].fullmatch(text):
        return f"does not fit this column's decimal mark, '{mark}'. Use one mark throughout."
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return "is infinite. Correct it or remove the row."
    if text.startswith("="):
        return (
            "is a formula with no stored result. Open the file in a spreadsheet, recalculate it and save it."
        )
    if text.startswith(("<", ">", "≤", "≥")):
        return "is a bound. Write the number alone, and mark such rows in a column that 'censored' tests."
    if re.fullmatch(r"-?\d+:\d\d[\d:.,]* ?(?:[ap]m)?", text, re.I) or _SPELLED_DURATION.fullmatch(text):
        return (
            "is a duration or a time of day. Beside 'file', say what to count it in, as in 'unit: minutes'."
        )
    if text.startswith("#"):
        return "is a spreadsheet error. Correct the cell or remove the row."
    return "is not a number. Correct it (digits only, with no unit) or remove the row."


_WHOLE_FLOAT = re.compile(r"(-?\d+)[.,]00?")
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d")


def as_label(cell: str) -> str:
    """`2.0` is `2`, since programs write whole numbers either way."""
    whole = _WHOLE_FLOAT.fullmatch(cell)
    return whole[1] if whole else unicodedata.normalize("NFC", str(cell)).replace("\xa0", " ")


def letters_of(label: str) -> str:
    """What two ways of typing one label have in common."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).strip(" .")


def read_labels(cells: Sequence[str], note: Callable[[str], None]) -> list[str]:
    """Names of subjects. NA is one, such as Namibia's, unless the others are numbers."""
    labels, distinct = {}, dict.fromkeys(cells)
    for cell in distinct:
        if cell in NA and not all(x in NO_LABEL or decimal_marks(x) for x in distinct):
            note(f"'{cell}' is read as a name")
        elif cell in NO_LABEL:
            raise missing_cell(cells.index(cell))
        if _ROUNDED_ID.fullmatch(cell):
            message = "is an identifier that a spreadsheet has rounded. Export the column as text."
            raise CellError(cells.index(cell), message)
        labels[cell] = as_label(cell)
    by_letters: dict[str, str] = {}
    for label in labels.values():
        if (twin := by_letters.setdefault(letters_of(label), label)) != label:
            note(f"'{twin}' and '{label}' count as different labels")
            break
    return [labels[cell] for cell in cells]
