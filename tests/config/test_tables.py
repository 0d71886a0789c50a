from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from glrsim.data.files.options import FileSettings
from glrsim.data.files.tables import checksum, read_table
from glrsim.errors import InputError
from glrsim.settings import validate


class DataSettings(FileSettings):
    column: str | None = None


def read(content, **options):
    Path("d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(validate(DataSettings, {"file": "d.csv", **options}), Path())


def read_book(sheets, **options):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("d.xlsx")
    return read_table(FileSettings(file="d.xlsx", **options), Path())


@pytest.mark.parametrize(
    "text",
    [
        "t,x\n1,0.8\n2,-1250\n",
        "t;x\r\n1;0,8\r\n2;-1.250,0\r\n",
        "t\tx\r1\t0,8\r2\t−1\xa0250",
        "t   x\n1   8e-1\n2 -1250\n",
        "# t x\n1 0.8\n2 -1250\n",
        "sep=|\nt|x\n1|0.8\n2|-1250\n",
        '"t" , " X "\n1 , "0.8"\n2 , "-1,250.00"\n',
        "t,x,\n1,0.8,\n2,-1250,\n,,\n",
        "t,x,tags\n1,0.8,a;3\n2,-1250,b;4\n",
        "| t | x |\n|---|---|\n| 1 | 0.8 |\n| 2 | -1250 |\n",
        "t,x\n1,$0.80\n2,($1250.00)\n",
        "t,x\n1,80%\n2,-125000%\n",
        "name,x\nAl,0.8\nMax,-1250\n",
        "x\n0,8\n-1250\n",
        "0.8\n-1250\n",
        "```csv\nx\n0.8\n-1250\n```\n",
    ],
)
def test_spellings_of_one_column(text):
    assert read(text).numbers("x").tolist() == [0.8, -1250]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    table = read("Größe\n1.5\n2.5\n".encode(encoding))
    assert table.numbers("GRÖSSE").tolist() == [1.5, 2.5]
    assert bool(table.notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "lines", "note"),
    [
        ("Bank waits, March 2024\n\nx\n0,5\n2\n", [4, 5], "line 1 ('Bank waits, March 2024')"),
        ("Waits, 2024\nBy me, myself\nt;x\n1;0,5\n2;2\n", [4, 5], "line 2 ('By me, myself')"),
        ("Exported,2024-01-31\n\nt,x\n1,0.5\n2,2\n", [4, 5], "above the table"),
        ("t,x\n(s),(kg)\n1,0.5\n2,2\n", [3, 4], "under the header"),
        ("t,x\n1,0.5\n,\n2,2\n", [2, 4], "empty line 3 skipped"),
        ("t,x\n1,0.5\n# after lunch\n2,2\n", [2, 4], "as comment"),
        ("t,x\n1,0.5\n2,2\nTotal,2.5\n\nSource: the bank\n", [2, 3], "line 4 ('Total,2.5')"),
        ('t,x,why\n1,0.5,"a\nb"\n2,2,c\n', [2, 4], "past the end of line 2"),
    ],
)
def test_whatever_is_left_out_is_reported(text, lines, note):
    table = read(text)
    assert table.numbers("x").tolist() == [0.5, 2]
    assert table.lines == lines
    assert note in " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("x\nabc\n1\n2\n", 2, "'abc' in column 'x' is not a number"),
        ("1.2x\n1\n2\n", 1, "not a number"),
        ("x\n1\n1_000\n", 3, "not a number"),
        ("x\n1\nNA\n", 3, "missing value"),
        ("name,x\nAl,1\nBo,2\nCy Li,\n", 4, "the empty cell"),
        ("x\n1\ninf\n", 3, "infinite"),
        ("x\n1\n1e999\n", 3, "too large"),
        ("x\n1\n<0.5\n", 3, "censored"),
        ("x\n1\nx\n2\n", 3, "repeats the header"),
        ("x\n5%\n7\n", 3, "unit"),
        ("x\n0.8\n1,3\n2.5\n", 3, "one mark throughout"),
        ("x\n12\n1,234\n", 3, "could be 1.234 or 1234"),
        ("t;x\n1;1.234\n", 2, "could be 1.234 or 1234"),
        ("t,x\n1,2\n3\n4,5\n", 3, "1 cell, but the table has 2"),
        ("t,x\n1,0,8\n2,1,3\n", 2, "3 cells, but the table has 2"),
        ('t,x\n1,"2\n3,4\n', 2, "not closed"),
        ('t,x,n\n1,2,"a\n2,3,b\n3,4,c"\n', 2, "join this line"),
        ("g,x\na,1\nSubtotal,1\nb,2\n", 3, "marks a total"),
        ("x\n" + "1.5\n" * 10 + "15\n", 12, "sum of the values above"),
    ],
)
def test_bad_cells_and_rows_are_placed(text, line, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text).numbers("x")
    assert caught.value.place == f"d.csv, line {line}"


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x\n1,234\n2,345\n", {"decimal": ","}, [1.234, 2.345]),
        ("x\n1,234\n2,345\n", {"decimal": "point"}, [1234, 2345]),
        ("t;x\n0,5;1,234\n", {"column": "x"}, [1.234]),
        ("1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,7\n", {"delimiter": ",", "column": "column 2"}, [5, 7]),
        ("2024\n1\n", {"header": 1}, [1]),
        ("id,x,2024\n1,2,3\n", {"column": "2024"}, [3]),
        ("Source,Bank\nt,x\n1,2\n", {"column": "x"}, [2]),
        ("Время\n1\n".encode("cp1251"), {"encoding": "cp1251", "column": "время"}, [1]),
        (",x\n0,1.5\n1,2.5\n", {}, [1.5, 2.5]),
        ("x,remark\n1.5,late\n2.5,\n", {}, [1.5, 2.5]),
    ],
)
def test_options_and_context_settle_ambiguity(content, options, values):
    assert read(content, **options).numbers(options.get("column")).tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("\n", {}, "empty"),
        ("x\n", {}, "no data"),
        ("1,5\n2,5\n", {}, "one number or two columns"),
        ("1,2,3\n", {}, "on one line"),
        (b"\xd0\xcf\x11\xe0", {}, "old or password-protected"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"\x01\x02\x03", {}, "not plain text"),
        ('{"x": [1]}', {}, "JSON"),
        ("x\n1", {"file": "e.csv"}, "Did you mean 'd.csv'"),
        ("x\n1", {"encoding": "rot13"}, "unknown encoding"),
        ("x\n1", {"delimiter": "ab"}, "one character"),
        ("x\n1", {"header": 0}, "counted from 1"),
        ("x\n1", {"header": 9}, "nothing on that line"),
        ("x\n1", {"sheet": "a"}, "no sheets"),
    ],
)
def test_unusable_files_and_options(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options).numbers(None)


@pytest.mark.parametrize(
    ("column", "message"), [("wiat", "Did you mean 'wait'"), (None, "Name one of"), ("a", "2 columns named")]
)
def test_column_errors_leave_the_place_to_the_caller(column, message):
    with pytest.raises(InputError, match=message) as caught:
        read("wait,a,a\n1,2,3\n").numbers(column)
    assert (caught.value.place, caught.value.key) == ("", ())


def test_empty_lines_of_a_single_column_can_be_missing_values():
    table = read("x\n1\n\nNA\n4\n\n")
    table.keep_blank_rows()
    assert_array_equal(table.numbers(None, allow_missing=True), [1, np.nan, np.nan, 4])
    assert (len(table), table.place(3)) == (4, "d.csv, line 5")
    assert table.notes == ["d.csv: empty line 3 read as missing."]


def test_labels():
    assert read("id,s\n007,1.0\n7, 2 \nNone,1\n").labels("id") == ["007", "7", "None"]
    assert read("id,s\n007,1.0\n7, 2 \n").labels("s") == ["1", "2"]
    with pytest.raises(InputError, match="rounded"):
        read("id,s\n1.23457E+11,1\n").labels("id")
    with pytest.raises(InputError, match="line 3: the empty cell"):
        read("id,s\na,1\n,2\n").labels("id")


@pytest.mark.parametrize(
    ("first", "second", "days"),
    [
        ("2024-02-01", "2024-03-01 12:00", 29.5),
        ("2024-02-01T00:00:00Z", "2024-02-02T06:00:00+06:00", 1),
        ("01/02/2024", "13/02/2024", 12),
        ("2/1/24", "2/13/24 6:00 PM", 12.75),
        ("01.02.2024", "01.03.2024", 29),
        ("1 Feb 2024", "March 1, 2024", 29),
        ("0:00:00", "36:00:00", 1.5),
        ("0", "2,5", 2.5),
    ],
)
def test_times(first, second, days):
    assert read(f"t;s\n{first};1\n{second};2\n").times("t", "days").tolist() == [0, days]


def test_dates_that_need_more_information():
    text = "t\n01/02/2024\n01/03/2024\n"
    assert read(text, date_order="mdy").times("t", "hour").tolist() == [0, 24]
    for content, unit, message in [
        (text, "days", "date_order"),
        (text, None, "needs a time unit"),
        (text, "dais", "Did you mean 'days'"),
        ("t\n2024-02-01\n2024-02-30\n", "days", "line 3.*calendar"),
        ("t\n20240131\n20240201\n", None, "needs a time unit"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content).times("t", unit)


def test_a_workbook_equals_its_csv():
    rows = [
        ["Visits"],
        [],
        ["id", "t", "x"],
        [1, datetime(2024, 1, 1), 1.234],
        [2, datetime(2024, 1, 8), 987],
    ]
    book = read_book({"Notes": [["Read me"]], "Data": rows})
    text = read("id,t,x\n1,2024-01-01,1.234\n2,2024-01-08,987\n")
    sums = {
        checksum(table.labels("id"), table.times("t", "weeks"), table.numbers("x")) for table in (book, text)
    }
    assert sums == {checksum(["1", "2"], [0, 1], [1.234, 987])}
    assert book.place(1) == "d.xlsx, sheet 'Data', row 5"


def test_workbook_ambiguities():
    sheets = {"A": [["x"], [1], [2]], "B": [["x"], [3], [4]]}
    assert read_book(sheets, sheet="b").numbers(None).tolist() == [3, 4]
    with pytest.raises(InputError, match="one of: A, B"):
        read_book(sheets)
    with pytest.raises(InputError, match=r"row 3.*no stored result"):
        read_book({"A": [["x"], [1], ["=A2*2"], [3]]}).numbers(None, allow_missing=True)


def test_checksum_sees_values_and_their_grouping():
    assert checksum([0.0, np.nan]) == checksum(np.array([-0.0, -np.nan]))
    assert len({checksum([1, 2]), checksum([1], [2]), checksum(["1", "2"]), checksum(["12"])}) == 4


@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=7),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    title=st.sampled_from(["", "Waits at the bank\n", "Waits, March 2024\n\n", "# made by hand\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_any_numbers_read_back_exactly(values, style, title, encoding, newline):
    delimiter, mark = style
    rows = [f"{row}{delimiter}{value:.17e}".replace(".", mark) for row, value in enumerate(values)]
    text = title + "\n".join([f"t{delimiter}x", *rows])
    assert read(text.replace("\n", newline).encode(encoding)).numbers("x").tolist() == values


PIECES = [*',;\t"\n\n\n .-x#%(', "1", "234", "NA", "Total", "# ", "2024-01-31", "1/2/03", "10:30"]


@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_is_refused_or_gives_one_value_per_row(text):
    with suppress(InputError):
        table = read(text)
        for column in table.columns:
            for method in (table.numbers, table.labels, lambda name: table.times(name, "days")):
                with suppress(InputError):
                    assert len(method(column)) == len(table) == len(table.lines)
