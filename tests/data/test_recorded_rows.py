"""What each key of `data` makes of a file's rows."""

import re
from datetime import time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from glrsim import InputError
from glrsim.data.dataset import Rounding
from glrsim.data.options import DataSettings, PanelSettings
from glrsim.data.reading import Component, DataReader
from glrsim.models.process.spec import ModelSpec
from glrsim.settings import validate
from glrsim.symbolic.expressions import UNARY, TextScope, read_expression
from glrsim.tasks.sources import series_source

INF = np.inf
CALLS = """\
kind,wait,served,age,first visit
PS,3,no,30,0
NW,junk,no,,0
PS,5,yes,41,2
PS,0,no,,0
PS,8,yes,52,1
"""
PS = "kind == 'PS'"


def source(text=None, output="x", **keys):
    if text is not None:
        Path("d.csv").write_text(text, "utf-8")
        keys["file"] = "d.csv"
    spec = ModelSpec(inputs={"x": "normal()"}, output=output)
    settings = validate(DataSettings, keys)
    return series_source(spec, settings, DataReader(settings, Path()))[2]


def read(text=None, output="x", **keys):
    return source(text, output, **keys).layout


def assert_ends(observed, low, high):
    assert_allclose(np.squeeze(observed), np.squeeze([low, high]), atol=1e-8)


@pytest.mark.parametrize("where", [f"{PS} and wait > 0", 'wait > 0 and not kind != "PS"'])
def test_where_keeps_rows_and_their_lines(where):
    found = source(CALLS, column="wait", where=where)
    assert_array_equal(found.layout.values, [[3, 5, 8]])
    assert found.notes == ["'where' keeps 3 of 5 rows."]
    assert found.layout.place(1) == "d.csv, line 4"


def test_a_missing_value_decides_nothing():
    found = source(CALLS, column="first visit", where="age > 35 or `first visit` == 5")
    assert_array_equal(found.layout.values, [[2, 1]])
    assert "undecided in 2" in found.notes[0]


@pytest.mark.parametrize("name", UNARY)
def test_conditions_have_the_functions_of_models(name):
    exact = float(read_expression(f"{name}(0.6)", {}).evalf())
    assert len(read(values=[0.6, 0.6], where=f"abs({name}(output) - ({exact!r})) < 1e-12")) == 2


@pytest.mark.parametrize(
    ("rounded", "low"), [(2, [3, 5]), ({"down": 2}, [4, 6]), ({"up": 2}, [2, 4]), ("4/2", [3, 5])]
)
def test_a_rounded_row_is_its_interval(rounded, low):
    assert_ends(read(values=[4, 6], rounded=rounded).observed, low, np.add(low, 2))


@given(
    st.sampled_from(["nearest", "down", "up"]),
    st.sampled_from([0.01, 0.1, 1 / 60, 0.25, 1, 5]),
    st.integers(-(10**9), 10**9),
)
def test_the_intervals_of_a_grid_meet_and_do_not_overlap(way, step, multiple):
    low, high = Rounding(step, way).interval(step * np.array([multiple, multiple + 1.0]))
    assert 0 < low[1] - high[0] < 1e-6 * step
    assert Rounding(step, way).recorded((low + high) / 2)[0] == pytest.approx(
        step * multiple, abs=1e-3 * step
    )


def test_rounding_censoring_and_truncation_combine():
    keys = {"rounded": 1, "censored": {"right": "served"}, "truncated": {"below": "first visit", "above": 20}}
    data = read(CALLS, column="wait", where=PS, **keys)
    assert_ends(data.observed, [2.5, 4.5, 0, 7.5], [3.5, 20, 0.5, 20])
    assert_ends(data.window, [0, 2, 0, 1], [20] * 4)
    assert_array_equal(data.censored[1], [[False, True, False, True]])
    assert not data.censored[0].any()


@pytest.mark.parametrize(
    "keys",
    [
        {"text": "lo,hi\n1,2\n,3\n4,Inf\n5,5\nNA,NA\n"},
        {"values": [[1, 2], [None, 3], [4, INF], [5, 5], [None, None]]},
        {"covariates": {"lo": [1, None, 4, 5, None], "hi": [2, 3, None, 5, None]}},
    ],
)
def test_an_empty_end_is_open(keys):
    assert_ends(read(between=["lo", "hi"], **keys).observed, [1, -INF, 4, 5, -INF], [2, 3, INF, 5, INF])


def test_each_output_of_a_vector_has_its_own_recording():
    keys = {"rounded": [1, None], "censored": [None, {"left": "output_2 <= 0"}], "missing": -9}
    data = read(output=["x", "x"], values=[[1, 0], [-9, 2.5]], **keys)
    assert_ends(data.observed, [[0.5, -INF], [-INF, 2.5]], [[1.5, INF], [0, 2.5]])


def test_weights_and_missing_codes():
    found = source("y,n\n1,3\njunk,0\n-999.0,2\nn/v,1\n", column="y", weights="n", missing=[-999, "n/v"])
    assert_ends(found.layout.observed, [1, -INF, -INF], [1, INF, INF])
    assert_array_equal(found.layout.weights, [3, 2, 1])
    assert "weight 0, which are left out: 1" in found.notes[0]
    assert found.notes[1] == "2 of 3 values are missing: rows 2, 3 (lines 4, 5 of d.csv)."


def test_codes_may_be_for_one_column():
    data = read("y,dead\n0,1\n2,0\n", column="y", missing={"y": 0}, censored={"right": "dead == 0"})
    assert_ends(data.observed, [-INF, 2], [INF, INF])


def test_durations():
    text = "y\n0:03:30\n26:00:00\n1 days 00:01:00\n1:30.6\nNA\n"
    assert_allclose(read(text, unit="minutes").values, [[3.5, 1560, 1441, 1.51, np.nan]])
    book = openpyxl.Workbook()
    for cell in ("y", time(0, 3, 30), timedelta(hours=26), timedelta(seconds=0.5)):
        book.active.append([cell])
    book.save("d.xlsx")
    assert_allclose(read(file="d.xlsx", unit="seconds").values, [[210, 93600, 0.5]])


def test_a_model_compares_a_column_with_text():
    data = read(CALLS, "x + (kind != 'NW') + if('yes' == served, 1, 0)", column="first visit")
    assert_array_equal(list(data.covariates.values()), [[0, 1, 0, 0, 0], [0, 0, 1, 0, 1]])


def test_a_scope_tells_a_columns_labels_from_a_states():
    scope = TextScope({"ill": 2})
    scope.offer(["sex"])
    expr = read_expression("(sex == 'F') * 'ill'", scope)
    (female,) = scope.covariates_in(expr.free_symbols)
    assert sp.expand(expr - 2 * female) == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": "kind == 'Ps'"}, "data.where: column 'kind' never holds 'Ps'. Did you mean 'PS'"),
        ({"where": "kind == PS"}, "needs quotes"),
        ({"where": "age > 99"}, "data.where: this holds in none of the 5 rows"),
        ({"where": "wait > 0"}, "line 3: 'junk' in column 'wait' is not a number"),
        ({"where": "age > 1 & age < 99"}, "'and' or 'or'"),
        ({"where": PS, "rounded": 2}, "line 2: 3 is not a multiple of 2"),
        ({"where": PS, "truncated": {"below": 1}}, "line 5: the value, 0, is outside"),
        ({"where": PS, "truncated": {"below": 9, "above": 1}}, "line 2: 'truncated' lets no value through"),
        ({"where": PS, "censored": {"right": "age > 40"}}, "line 5: a missing value leaves"),
        ({"where": PS, "censored": {"right": "served", "left": "age > 50 and served"}}, "line 6: both"),
        ({"where": PS, "weights": [1, 1, -2, 1, 1]}, "line 4: the weight is -2"),
        (
            {"where": PS, "column": None, "between": ["wait", "first visit"]},
            "line 2: the interval's ends are",
        ),
        ({"where": PS, "output": "x + (served == 'Yes')"}, "Did you mean 'yes'"),
        ({"where": PS, "output": "x + kind"}, "as in (kind == 'PS')"),
        ({"where": PS, "output": "x + (x == 'PS')"}, "model.output: text can only be compared with a column"),
        ({"rounded": [1, 1]}, "data.rounded: there are 2 entries for 1 output"),
        ({"rounded": {"dwon": 1}}, "Did you mean 'down'"),
        ({"censored": "served"}, "{right: served}"),
    ],
)
def test_mistakes_are_refused(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(CALLS, **{"column": "wait", **keys})


@pytest.mark.parametrize("keys", [{"output": "x + age"}, {"censored": {"right": "age > 40"}}])
def test_the_advice_on_missing_cells_works(keys):
    with pytest.raises(InputError, match="line 5") as error:
        read(CALLS, column="wait", where=PS, **keys)
    advice = str(error.value).rpartition("where: ")[2]
    assert_array_equal(read(CALLS, column="wait", where=advice, **keys).observed.low, [[3, 5, 8]])


def test_a_chains_rows():
    Path("d.csv").write_text(
        "id,t,state,sex,n\n1,0,well,F,2\n1,1,,F,2\n1,2,?,F,2\n2,0,ill,M,1\n3,0,x,M,1\n", "utf-8"
    )
    keys = {"file": "d.csv", "time": "t", "subject": "id", "where": "id < 3", "weights": "n", "missing": "?"}
    reader = DataReader(validate(PanelSettings, keys), Path())
    data = reader.panel([Component("state", {"well": 0, "ill": 1})], False, ["[sex == 'F']"])
    assert_ends(data.observed, [0, -INF, -INF, 1], [0, INF, INF, 1])
    assert_array_equal([data.weights, *data.covariates.values()], [[2, 2, 2, 1], [1, 1, 1, 0]])
    with pytest.raises(InputError, match="'rounded' does not apply"):
        validate(PanelSettings, {**keys, "rounded": 1})


def test_a_label_that_differs_only_in_case_gets_a_note():
    assert "'ps' counts as another label" in source("kind,y\nPS,1\nps,2\n", column="y", where=PS).notes[0]


@pytest.mark.parametrize(
    "text", ['"x" "y"\n"1" 0.5 7\n"2" 1.5 9\n', "x,y\n1,7\n2,9\nMean,8\nStd. Dev.,1.4\n"]
)
def test_row_names_and_summaries_are_no_data(text):
    assert_array_equal(read(text, column="y").values, [[7, 9]])


def test_simulated_subjects_take_covariates_by_step_or_by_subject():
    lists = {"day": [0, 1, 2], "dose": [5, 7]}
    reader = DataReader(DataSettings(simulate=3, subjects=2, covariates=lists), Path())
    data = reader.series(1, lists, in_sequence=True)
    assert_array_equal(data.subjects, [0, 0, 0, 1, 1, 1])
    assert_array_equal(list(data.covariates.values()), [[0, 1, 2, 0, 1, 2], [5, 5, 5, 7, 7, 7]])
    with pytest.raises(InputError, match="each of all 4 rows"):
        DataReader(DataSettings(simulate=2, subjects=2, covariates={"x": [0, 1]}), Path())
