import os

import numpy as np
import pytest

from glrsim.compile import cache as kernel_cache
from glrsim.compile import kernels as compilation

SOURCE = "@kernel\ndef increment(x):\n    return x + 1"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The kernel as a new process would get it, with the cache in a scratch folder."""
    monkeypatch.setattr(compilation, "cache_directory", lambda: tmp_path / "cache")
    (tmp_path / "cache").mkdir()
    return lambda: compilation.module_of.__wrapped__(SOURCE).increment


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


def test_a_file_that_others_may_write_is_not_loaded(fresh, tmp_path):
    fresh()(1.5)
    next((tmp_path / "cache").iterdir()).chmod(0o666)
    reader = fresh()
    assert (reader(1.5), sum(reader.stats.cache_hits.values())) == (2.5, 0)


def test_a_shared_folder_gets_a_private_one_and_another_users_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("GLRSIM_CACHE", str(tmp_path))
    find = kernel_cache.cache_directory.__wrapped__
    assert find() == tmp_path
    tmp_path.chmod(0o775)
    assert find().parent == tmp_path and find().stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr(kernel_cache, "_USER", tmp_path.stat().st_uid + 1)
    assert find() is None


def test_the_least_recently_used_kernel_makes_room(fresh, tmp_path, monkeypatch):
    fresh()(1.5), fresh()(1)
    files = list((tmp_path / "cache").iterdir())
    monkeypatch.setattr(kernel_cache, "MOST_BYTES", 1.25 * sum(path.stat().st_size for path in files))
    (tmp_path / "cache" / "mine.kernel").touch()
    for path in (tmp_path / "cache").iterdir():
        os.utime(path, (0, 0))
    fresh()(1.5), fresh()(np.float32(1))
    assert (tmp_path / "cache" / "mine.kernel").exists() and sum(path.exists() for path in files) == 1
    reader = fresh()
    assert (reader(1.5), sum(reader.stats.cache_hits.values())) == (2.5, 1)
