import numpy as np
import pytest

from glrsim.model import compilation

SOURCE = "@kernel\ndef increment(x):\n    return x + 1"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The kernel as a new process would get it, with the cache in a scratch folder."""
    monkeypatch.setattr(compilation, "cache_directory", lambda: tmp_path / "cache")
    (tmp_path / "cache").mkdir()
    return lambda: compilation.compiled.__wrapped__(SOURCE).increment


def test_writers_of_different_signatures_keep_apart(fresh):
    first, second = fresh(), fresh()
    assert (first(1), second(1.5)) == (2, 2.5)
    reader = fresh()
    assert (reader(1.5), reader(1)) == (2.5, 2)
    assert sum(reader.stats.cache_hits.values()) == 2


def test_a_damaged_file_is_compiled_again(fresh, tmp_path):
    fresh()(1.5)
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(path.read_bytes()[:-50])
    assert fresh()(1.5) == 2.5
    reader = fresh()
    assert (reader(np.float64(2)), sum(reader.stats.cache_hits.values())) == (3, 1)


def test_a_cache_that_cannot_be_written_costs_only_time(fresh, tmp_path):
    kernel = fresh()
    (tmp_path / "cache").rmdir()
    assert kernel(1.5) == 2.5
