"""Files as people and programs save them: each gives its values, or a refusal whose advice works."""

import gzip
import re
import zipfile
from datetime import time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook

import glrsim
from glrsim.data.files.options import with_frames_named
from glrsim.data.files.tables import read_table
from glrsim.data.options import DataSettings
from glrsim.data.reading import DataReader
from glrsim.errors import InputError
from glrsim.settings import validate

Y = np.round(np.random.default_rng(1).normal(10, 1.5, 30), 2)
NUMBERED = "id,y\n" + "".join(f"{n},{y:.2f}\n" for n, y in enumerate(Y, 1))
NAMED = "who,y\n" + "".join(f"{'abcdef'[n % 6]}{'uvwxy'[n % 5]}son,{y:.2f}\n" for n, y in enumerate(Y))
ALONE = "y\n" + "".join(f"{y:.2f}\n" for y in Y)


def settings(content, **options):
    if isinstance(content, str | bytes):
        Path("d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    given = {"file": "d.csv" if isinstance(content, str | bytes) else content, "column": "y", **options}
    return validate(DataSettings, with_frames_named(given))


def values(content, **options):
    return DataReader(settings(content, **options), Path()).series(1, (), False).values[0]


def advice(content, **options):
    """The keys that the refusal says to add."""
    with pytest.raises(InputError) as caught:
        values(content, **options)
    return [{key: yaml.safe_load(text)} for key, text in re.findall(r"'(\w+): ([^']+)'", str(caught.value))]


def workbook(rows, **formats):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cell, style in formats.items():
        book.active[cell].number_format = style
    book.save("d.xlsx")
    return Path("d.xlsx").read_bytes()


def with_results(content, results, asks_to_calculate):
    """openpyxl stores no result of a formula, so they are put in here."""
    Path("d.xlsx").write_bytes(content)
    with zipfile.ZipFile("d.xlsx") as source, zipfile.ZipFile("e.xlsx", "w") as target:
        for name in source.namelist():
            text = re.sub(
                r"</f><v ?(/>|></v>)", lambda _: f"</f><v>{results.pop(0)}</v>", source.read(name).decode()
            )
            target.writestr(name, text if asks_to_calculate else text.replace('fullCalcOnLoad="1"', ""))
    return Path("e.xlsx").read_bytes()


@pytest.mark.parametrize(
    "text",
    [
        NUMBERED + f"Mean,{Y.mean():.3f}\nStd Dev,{Y.std(ddof=1):.3f}\n",
        NUMBERED + f"SD,{Y.std(ddof=1):.2f}\nN,30\nMin,{Y.min()}\nMax,{Y.max()}\n",
        NUMBERED + f"N,30\nPromedio,{Y.mean():.1f}\nSkewness,0.3\n",
        NUMBERED + f"Total time,{Y.sum():.2f}\n",
        NUMBERED + f"Mean,{Y.mean():.3f}\nKurtosis,2.9\n",
        NUMBERED + f"Total,{Y.sum() + 0.03:.2f}\n\nSource: the bank\n",
        NAMED + f"Mean,{Y.mean():.4f}\nSD,{Y.std():.4f}\n",
        NAMED + f"Total time,{Y.sum():.0f}\n",
        NAMED + f"Min,{Y.min()}\nMax,{Y.max()}\n",
        NUMBERED + f"Total,{Y.sum():.2f}\nMean,{Y.sum() / 30}\n",
    ],
    ids=range(10),
)
def test_summary_rows_are_left_out_with_a_note(text):
    table = read_table(settings(text), Path())
    assert_array_equal(table.numbers("y"), Y)
    assert "below the table" in table.notes[0]
    assert_array_equal(values(pd.read_csv("d.csv")), Y)


@pytest.mark.parametrize(
    ("text", "added"),
    [
        (NUMBERED + f"合計,{Y.sum() + 0.03:.2f}\n", 1),
        (NUMBERED + f",{Y.mean():.4f}\n", 1),
        (NUMBERED + "Mean,11.5\nSource: the bank\n", 1),
        (NAMED + f"Max,{Y.max()}\n", 1),
        (NAMED + f"SD,{Y.std(ddof=1):.2f}\n", 1),
        (NAMED + f"Total,{Y.sum() - 9:.2f}\n", 1),
        (NAMED + f"Mean,{Y.mean():.2f}\nKurtosis,2.9\n", 2),
        (ALONE + f"\n{Y.mean():.3f}\n{Y.std():.3f}\n", 2),
    ],
    ids=range(8),
)
def test_a_row_in_doubt_is_refused_with_both_remedies(text, added):
    as_footer, as_data = advice(text)
    assert_array_equal(values(text, **as_footer), Y)
    assert len(values(text, **as_data)) == len(Y) + added


@pytest.mark.parametrize("label", ["SD", "Max", "Min", "Count", "N", "Total", "Average", "Max Planck"])
def test_a_row_that_is_not_the_statistic_it_names_is_data(label):
    for value in (Y[3], *[Y.max()] * ("Max" not in label)):
        text = NAMED + f"{label},{value}\n"
        assert_array_equal(values(text), [*Y, value])
        assert_array_equal(values(pd.read_csv("d.csv")), [*Y, value])


def test_na_is_a_subject_among_names_and_missing_among_numbers():
    def subjects(names, **options):
        text = "land,y\n" + "".join(f"{name},{y}\n" for name, y in zip(names.split(), Y, strict=False))
        return DataReader(settings(text, subject="land", **options), Path()).series(1, (), False).subjects

    assert subjects("NA ZA NA BW").tolist() == [0, 1, 0, 2]
    assert subjects("NA ZA NA BW", where="land != 'ZA'").tolist() == [0, 0, 1]
    with pytest.raises(InputError, match=r"line 3.*missing value"):
        subjects("1 NA 2 2")


@pytest.mark.parametrize(
    "text",
    [
        "id,y,remark\n1,1.5\n2,2,late\n3,-35\n",
        "id;y;z;remark\n1;1,5\n2;2;7\n3;-35\n",
        "y,remark\n1.5\n2,late\n-35\n",
        "id y remark\n1 1.5\n2 2 late\n3 -35 early\n",
    ],
    ids=range(4),
)
def test_rows_may_omit_last_cells_that_are_not_used(text):
    assert values(text).tolist() == [1.5, 2, -35]
    with pytest.raises(InputError, match=r"line 2.*but the table has"):
        values(text, where="remark != 'late'")


def test_spaces_do_not_show_which_value_a_short_row_lacks():
    with pytest.raises(InputError, match=r"line 3.*2 cells"):
        values("id y z\n1 1.5 7\n2 8\n3 2.5 9\n")


@pytest.mark.parametrize(
    "text",
    [NAMED + f"World,{Y.sum() - 0.02:.2f}\n", ALONE + f"{Y.sum() + 0.04:.2f}\n", ALONE + f"{Y.mean()!s}\n"],
    ids=range(3),
)
def test_a_statistic_that_looks_like_a_row_is_refused_until_the_user_decides(text):
    with pytest.raises(InputError, match=r"line 32.*of the values above.*'footer:'"):
        values(text)
    assert_array_equal(values(text, footer=1), Y)
    assert len(values(text, footer=0)) == 31


@pytest.mark.parametrize(
    "text", [NAMED + "Max,10.20\n", NUMBERED + "30b,11.07\n", NUMBERED + "extra,11.07\n"], ids=range(3)
)
def test_an_odd_label_alone_makes_no_summary(text):
    assert len(values(text)) == 31


@given(
    seed=st.integers(0, 10**6),
    count=st.integers(4, 60),
    digits=st.integers(0, 4),
    law=st.sampled_from(["normal", "lognormal", "poisson"]),
)
def test_plain_data_are_taken_whole(seed, count, digits, law):
    drawn = np.round(getattr(np.random.default_rng(seed), law)(3, size=count), digits)
    assert_array_equal(values("id,y\n" + "".join(f"{n},{y}\n" for n, y in enumerate(drawn))), drawn)


def test_a_formula_over_its_column_is_no_data():
    content = workbook([["y"], *([y] for y in Y), ["=AVERAGE(A2:A31)"]])
    assert_array_equal(values(with_results(content, [10.0], asks_to_calculate=False)), Y)
    assert_array_equal(values(content), Y)


def test_formulas_that_nothing_calculated_are_not_zeros():
    content = workbook([["x", "y"], [1, "=A2*2"], [0, "=A3*2"]])
    with pytest.raises(InputError, match=r"row 2.*recalculate"):
        values(with_results(content, [0, 0], asks_to_calculate=True))
    assert values(with_results(content, [2, 0], asks_to_calculate=True)).tolist() == [2, 0]
    assert values(with_results(content, [0, 0], asks_to_calculate=False)).tolist() == [0, 0]


@pytest.mark.parametrize("code", ["-999", "-99.99", "9999", "-9", "1e+20"])
def test_an_undeclared_code_is_refused_with_both_remedies(code):
    text = NUMBERED.replace("\n7,", f"\n6.5,{code}\n7,") + f"31,{code}\n"
    with pytest.raises(InputError, match=r"line 8: .*also at 33"):
        values(text)
    as_missing, as_real = advice(text)
    assert np.isnan(values(text, **as_missing)).sum() == 2
    assert (values(text, **as_real) == float(code)).sum() == 2


def test_a_second_code_is_found_and_a_nine_within_the_data_is_not():
    assert advice(ALONE + "-999\n-99.99\n", missing=-999)[0] == {"missing": [-999, -99.99]}
    assert values("y\n60\n72\n85\n41\n77\n99\n")[-1] == 99
    assert values("y\n-60\n72\n-85\n41\n77\n-99\n")[-1] == -99


@pytest.mark.parametrize(
    ("cells", "unit", "times"),
    [
        ("202011 202012 202101", "months", [0, 1, 2]),
        ("20201231 20210101 20210201", "days", [0, 1, 32]),
        ("2020-01 2020-02 2021-01", "months", [0, 1, 12]),
        ("2020-01 2020-02 2020-03", "days", [0, 31, 60]),
        ("Jan_2020 February_2020 Jan-21", "years", [0, 1 / 12, 1]),
        ("2020M12 01/2021 2021_Feb", "months", [0, 1, 2]),
        ("2020Q4 2021-Q1 Q3_2021", "quarters", [0, 1, 3]),
        ("01jan2020 02JAN2020:12:00:00 01feb2020", "days", [0, 1.5, 31]),
    ],
)
def test_dates_by_month_and_run_together(cells, unit, times):
    text = "t,y\n" + "".join(f"{cell.replace('_', ' ')},a\n" for cell in cells.split())
    assert read_table(settings(text), Path()).times("t", unit).tolist() == times


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["0:03:25", ":", "26:00:01"], [205, np.nan, 93_601]),
        (["3:25.4", "0:59"], [205.4, 59]),
        (["45:10", "1:02:03"], [2710, 3723]),
        (["9:30 AM", "12:15 pm"], [34_200, 44_100]),
        (["3m 25s", "1 h 30 min", "PT45S"], [205, 5400, 45]),
        (["2 days 01:00:00", "0"], [176_400, 0]),
    ],
)
def test_durations(cells, seconds):
    assert_allclose(values("\n".join(["y", *cells]), unit="minutes") * 60, seconds)


def test_two_parts_of_a_clock_have_two_readings():
    assert advice("y\n3:25\n0:40\n") == [{"unit": "minutes"}]
    readings = [
        values("y\n3:25\n0:40\n", unit="seconds", **keys)
        for keys in advice("y\n3:25\n0:40\n", unit="seconds")
    ]
    assert_array_equal(readings, [[205, 40], [12_300, 2400]])


def test_a_workbooks_times():
    content = workbook([["y"], [time(0, 3, 25)], [timedelta(hours=30)], [1.25]], A4="h:mm:ss")
    assert values(content, unit="seconds").tolist() == [205, 108_000, 108_000]


def test_spaces_between_columns_or_between_thousands():
    counted = "Waits at the bank\n1 150.25\n2 160.50\n3 171.00\n"
    assert values(counted, column="column 2").tolist() == [150.25, 160.5, 171]
    unclear = "Waits at the bank\n1 150.25\n5 160.50\n2 171.00\n"
    columns, single = advice(unclear, column=None)
    assert values(unclear, column="column 2", **columns).tolist() == [150.25, 160.5, 171]
    assert values(unclear, column=None, **single).tolist() == [1150.25, 5160.5, 2171]
    assert values("Amount paid in total\n1 150.25\n987.5\n", column=None).tolist() == [1150.25, 987.5]
    assert values("Waits at the bank\n1 150.25\n5 60.5\n", column="column 2").tolist() == [150.25, 60.5]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ('"x" "y"\n"7" "a b" 1.5\n"2" "c" NA\n"9" "d" -35\n', "y"),
        ('"x"\n"Al" 1.5\n"Bo" NA\n"Cy" -35\n', "x"),
        ('"x","y"\n"1",2,1.5\n"2",3,NA\n"3",4,-35\n', "y"),
        (
            '# A note, with "a quote\n#\n' * 200
            + "# year   mean\n  1959    1.5\n  1960     NA\n  1961    -35\n",
            "mean",
        ),
        ("#YY MM WSPD\n#yr mo m/s\n2020 01 1.5\n2020 02 NA\n2020 03 -35\n", "WSPD"),
        (
            "# Prose about it.\n#\n#          monthly   days\n#          average   used\n"
            " 1958   3      1.5     21\n 1958   4              30\n 1958   5      -35      4\n",
            "monthly average",
        ),
        (
            "Call no   Waiting time\n      1            1.5\n      2             NA\n"
            "      3            -35\n",
            "waiting time",
        ),
        ("y\nminutes\n1.5\n:\n-35\n", "y"),
        ("site,y\n,mg/L\nA,1.5\nB,***\nC,-35\n", "y"),
        ("site,y,z\nname,knots,furlongs\nA,1.5,1\nB,NA,2\nC,-35,3\n", "y"),
        (",Wait,,Service,\nid,mean,sd,mean,sd\n1,9,9,1.5,9\n2,9,9,,9\n3,9,9,-35,9\n", "Service mean"),
        (
            "Price,Close,High\nTicker,ABC,ABC\nDate,,\n2020-01-02,1.5,2\n2020-01-03,,2\n2020-01-06,-35,2\n",
            "Close",
        ),
        (
            '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
            '"Country Name","Code","2019","2020","2021",\n'
            '"Aland","ALD","1","1.5","",\n"Bland, The","BLD","","","",\n"Cland","CLD","2","-35","",\n',
            "2020",
        ),
        ("n;y\n1;$1.50\n2;NA\n3;$(35.00)\n", "y"),
        ("n;y\n1;₹1.50\n2;NA\n3;-₹35\n", "y"),
        ("n;y\n1;1,50 zł\n2;NA\n3;-35 zł\n", "y"),
        ("y\nCHF 1.50\nNA\nCHF -35\n", "y"),
        ("y\nR$ 1,50\nNA\n(R$ 35,00)\n", "y"),
    ],
    ids=range(18),
)
def test_tables_as_they_are_published(text, column):
    assert_array_equal(values(text, column=column), [1.5, np.nan, -35])


def test_archives(monkeypatch):
    assert_array_equal(values(gzip.compress(NUMBERED.encode())), Y)
    with zipfile.ZipFile("d.zip", "w") as archive:
        archive.writestr("data/d.csv", NUMBERED)
        archive.writestr("__MACOSX/data/._d.csv", "")
    assert_array_equal(values(Path("d.zip").read_bytes()), Y)
    with zipfile.ZipFile("d.zip", "a") as archive:
        archive.writestr("e.csv", "")
    with pytest.raises(InputError, match="holds 2 files"):
        values(Path("d.zip").read_bytes())
    with pytest.raises(InputError, match="damaged"):
        values(gzip.compress(NUMBERED.encode())[:-20])
    monkeypatch.setattr("glrsim.data.files.opening.MAX_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked, this is over"):
        values(gzip.compress(b"1\n" * 1000))


def test_a_dataframe_and_parquet_equal_their_csv():
    frame = pd.DataFrame({"y": pd.array([1.234, None, 987], "Float64"), "kind": ["a", "b", "a"]})
    frame["took"], frame["small"] = (
        pd.to_timedelta([205, None, 90_000], unit="s"),
        np.float32([0.1, 0.2, 0.3]),
    )
    for source in (frame, frame.to_parquet()):
        assert_array_equal(values(source), [1.234, np.nan, 987])
        assert_array_equal(values(source, column="took", unit="seconds"), [205, np.nan, 90_000])
        assert_array_equal(values(source, column="small", where="kind == 'a'"), [0.1, 0.3])


def test_a_run_takes_a_dataframe_and_names_it_by_its_content():
    model = {"parameters": {"m": 1}, "inputs": {"x": "normal(mean=m, sd=1)"}, "output": "x"}
    config = {"model": model, "data": {"file": pd.DataFrame({"y": Y})}, "fit": ["m"], "seed": 1}
    assert glrsim.run(config, jobs=1).summary["estimate"][0] == pytest.approx(Y.mean())
    assert with_frames_named(pd.DataFrame({"y": Y})) == with_frames_named(config)["data"]["file"]
    assert with_frames_named(pd.DataFrame({"y": -Y})) != with_frames_named(config)["data"]["file"]


def test_neither_a_cell_of_two_lines_nor_a_subject_called_na_sets_rows_apart():
    text = 'land,t,y,remark\nNA,1,5.5,\nNA,2,7.25,"a\nb"\nNA,4,3.5,\nSD,7,16.25,\nMax,1,2.5,\n'
    assert values(text).tolist() == [5.5, 7.25, 3.5, 16.25, 2.5]
