"""Failures, kills, full disks and damaged files."""

import errno
import os
import signal
from pathlib import Path

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runner.toys import COMMAND, assert_same, done, toy, wait_until

import glrsim
from glrsim.runner.plan import UnitId
from glrsim.runner.work import Record
from glrsim.store import units
from glrsim.tasks.base import Outcome, Unit


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fail_while_broken(unit):
    if unit.replication == 3 and Path("broken").exists():
        raise ZeroDivisionError(Path("broken").read_text())


def test_a_failed_unit_is_recorded_and_retried(gate):
    config = toy(hook=fail_while_broken, gate=str(gate.folder))
    for cause in ("first", "second"):
        Path("broken").write_text(cause)
        partial = glrsim.run(config, "out", jobs=1)
        assert not partial.complete
        assert partial.failures == glrsim.status("out").failures == [f"toy: ZeroDivisionError: {cause}"]
        assert glrsim.load("out").summary["missing_units"].tolist() == [1]
    assert "Partial results" in Path("out/report.html").read_text()
    Path("broken").unlink()
    gate.started()
    mended = glrsim.run(config, "out", jobs=1)
    assert gate.started() == [3]
    assert not Path("out/failures.csv").exists()
    assert_same(mended, glrsim.run(config, jobs=1))


def test_a_cell_without_results_keeps_an_empty_row():
    summary = glrsim.run(toy(sweep={"shift": [0, "not a number"]}), "out", jobs=1).summary
    assert summary["missing_units"].tolist() == [0, 8]
    assert summary["estimate"].isna().tolist() == [False, True]


def test_a_run_without_any_result_raises():
    with pytest.raises(glrsim.RunError, match="TypeError"):
        glrsim.run(toy(shift="not a number"), "out", jobs=1)


@pytest.mark.parametrize(
    ("backend", "jobs", "stop"),
    [
        ("local", 1, signal.SIGKILL),
        ("local", 2, signal.SIGKILL),
        ("local", 2, signal.SIGINT),
        ("dask", 1, signal.SIGKILL),
    ],
)
def test_a_stopped_run_leaves_no_worker_and_resumes(backend, jobs, stop, gate, launch, config_file, cli):
    config = config_file(toy(gate=str(gate.folder)))
    gate.close()
    process = launch(*COMMAND, "run", config, "--out", "out", "--backend", backend, "--jobs", str(jobs))
    wait_until(lambda: len(gate.held()) == jobs and done("out") == 1)
    workers = process.children(recursive=True)
    listening = [c for each in (process, *workers) for c in each.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} <= {"127.0.0.1"}

    assert glrsim.status("out").running
    second = cli("run", config, "--out", "out", "--force")
    assert second.exit_code == 2 and "another glrsim is running" in second.stderr

    if stop == signal.SIGINT:
        os.killpg(process.pid, stop)  # a terminal signals the whole group
        assert process.wait(60) == 1
        said = Path("stderr.txt").read_text()
        assert "Finished units are kept" in said and "Traceback" not in said
    else:
        process.kill()
        process.wait()
    wait_until(lambda: all(map(is_gone, workers)), 60)

    assert not glrsim.status("out").running
    gate.open()
    gate.started()
    resumed = glrsim.run(config, "out", jobs=1)
    assert gate.started() == [2, 3, 4, 5, 6, 7, 8]
    assert_same(resumed, glrsim.run(config, jobs=1))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("force", [False, True])
def test_a_run_resumes_from_a_stop_at_every_write(force, monkeypatch):
    config, sync = toy(replications=3), os.fsync
    expected = glrsim.run(config, jobs=1)
    for stop_at in range(100):
        out, writes = f"out{stop_at}", iter(range(100))
        if force:
            glrsim.run(toy(shift=1, tables=["extra"]), out, jobs=1)

        def dying_sync(descriptor, writes=writes, stop_at=stop_at):
            if next(writes) == stop_at:
                raise Killed

        monkeypatch.setattr(os, "fsync", dying_sync)
        try:
            glrsim.run(config, out, jobs=1, force=force)
            break
        except Killed:
            monkeypatch.setattr(os, "fsync", sync)
            assert_same(glrsim.run(config, out, jobs=1, force=force), expected)
            assert glrsim.load(out).replications["estimate"].equals(expected.replications["estimate"])
    assert 8 < stop_at < 99


def test_ctrl_c_that_a_library_disguises_is_no_failure():
    def disguise(unit):
        try:
            if unit.replication == 2:
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise SystemError("returned a result with an exception set") from None

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            glrsim.run(toy(hook=disguise), "out", jobs=1)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (glrsim.status("out").done, glrsim.status("out").failed) == (1, 0)


def test_a_unit_that_kills_its_worker_fails_alone():
    def crash(unit):
        if unit.replication == 30:
            os.kill(os.getpid(), signal.SIGKILL)

    result = glrsim.run(toy(hook=crash, replications=60), jobs=2)
    assert result.tables["failures"]["replication"].tolist() == [30]
    assert "worker died" in result.failures[0]
    assert len(result.replications) == 59


def test_a_full_disk_loses_no_finished_unit(gate, monkeypatch, tmp_path):
    monkeypatch.setenv("GLRSIM_CACHE", str(tmp_path / "cache"))
    config, append, room = toy(gate=str(gate.folder), replications=20), units._append, [2]

    def append_until_full(path, lines):
        if path.parent.name == "units":
            room[0] -= 1
            if room[0] < 0:
                append(path, lines[:25])
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        append(path, lines)

    with monkeypatch.context() as patch:
        patch.setattr(units, "_append", append_until_full)
        with pytest.raises(glrsim.RunError, match="No space left"):
            glrsim.run(config, "out", jobs=1)
    before = gate.started()
    resumed = glrsim.run(config, "out", jobs=1)
    assert len(before) > 2 and before + gate.started() == list(range(1, 21))
    assert not list((tmp_path / "cache").rglob("*.units"))
    assert_same(resumed, glrsim.run(config, jobs=1))


def test_a_truncated_file_costs_only_the_unit_that_was_cut(gate):
    config = toy(gate=str(gate.folder), replications=40)
    whole = glrsim.run(config, "out", jobs=1)
    largest = max(Path("out/units").iterdir(), key=lambda path: path.stat().st_size)
    os.truncate(largest, largest.stat().st_size - 9)
    gate.started()
    assert glrsim.status("out").pending == 1
    assert_same(glrsim.run(config, "out", jobs=1), whole)
    assert len(gate.started()) == 1


@given(st.lists(st.floats(allow_nan=False) | st.text() | st.none(), min_size=1, max_size=4), st.data())
def test_damage_to_one_byte_never_yields_a_wrong_record(tmp_path_factory, values, data):
    store = units.UnitStore(tmp_path_factory.mktemp("units"), "0" * 12)
    records = [
        Record(UnitId("{}", Unit("e", number)), 0.5, Outcome({"t": {"x": values}})) for number in range(4)
    ]
    store.save(records)
    assert list(store.load().values()) == records
    [path] = store.files()
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    path.write_bytes(content)
    left = list(store.load().values())
    assert len(left) >= 2 and all(record in records for record in left)
