"""A long file is read in bulk, and must give what the same rows give line by line."""

import numpy as np
import pytest

from glrsim.data.files import bulk
from glrsim.data.files.options import FileSettings
from glrsim.data.files.tables import read_table
from glrsim.errors import InputError

VALUES = np.random.default_rng(1).normal(size=400).tolist()
PLAIN = ["plot,y,n", *(f"1.{k % 12},{x!r},{k:03}" for k, x in enumerate(VALUES))]


def changed(line, text):
    return [*PLAIN[:line], text, *PLAIN[line + 1 :]]


def read(folder):
    try:
        table = read_table(FileSettings(file="long.csv"), folder)
        values = table.numbers("y", allow_missing=True, codes=["-7"])
        return str(values.tolist()), table.labels("plot"), table.texts("n"), list(table.lines), table.notes
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    ("lines", "is_bulk"),
    [
        (PLAIN, True),
        (["A title", "", *PLAIN], True),
        ([each.replace(",", "\t") for each in PLAIN], True),
        ([*PLAIN, f"Total,{sum(VALUES)},"], False),
        (changed(300, "1.1,,7"), True),
        (changed(300, "1.1,-7,7"), True),
        (changed(300, "1.1,oops,7"), True),
        (changed(300, "1.1,inf,7"), True),
        (changed(300, "1.1,5%,7"), True),
        (changed(300, ",,"), False),
        (changed(300, ""), False),
        (changed(300, "# a remark"), False),
        (changed(300, "1.1,2"), False),
        (changed(300, "1.1,2,3,4"), False),
        (changed(300, '1.1,"1,234.5",7'), False),
        ([each.replace(",", ";").replace(".", ",") for each in PLAIN], True),
    ],
)
def test_both_ways_agree(lines, is_bulk, tmp_path, monkeypatch):
    (tmp_path / "long.csv").write_text("\n".join(lines) + "\n")
    expected = read(tmp_path)
    monkeypatch.setattr(bulk, "_HEAD", 2_000)
    monkeypatch.setattr(bulk, "_LONG", 2_000)
    assert read(tmp_path) == expected
    if is_bulk:
        assert read_table(FileSettings(file="long.csv"), tmp_path)._layout.texts


def test_too_many_lines_are_refused_at_once(tmp_path):
    (tmp_path / "long.csv").write_text("y\n" + "1\n" * 10_000_001)
    assert "over the limit of 10,000,000 rows" in read(tmp_path)
