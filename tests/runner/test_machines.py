"""File systems without locks, and limits on memory."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from runner.toys import toy

import glrsim
from glrsim import limits
from glrsim.store.lock import LEASE, is_locked, locked

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def _no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture(scope="module")
def lease_of_a_killed_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("killed") / LEASE
    take = "import filelock, os, sys; lease = filelock.SoftFileLease(sys.argv[1], lease_duration=0.3)"
    subprocess.run([sys.executable, "-c", f"{take}; lease.acquire(); os._exit(0)", path], check=True)
    return path.read_text()


@pytest.mark.usefixtures("_no_flock")
def test_without_flock_a_run_works_and_keeps_others_out(monkeypatch):
    monkeypatch.setattr("glrsim.store.lock._WAIT_SECONDS", 0)
    with locked(Path("out")):
        assert is_locked(Path("out"))
        with pytest.raises(glrsim.InputError, match="another glrsim is running"):
            glrsim.run(toy(), "out", jobs=1)
    assert glrsim.run(toy(), "out", jobs=1).complete
    assert not glrsim.status("out").running


@pytest.mark.usefixtures("_no_flock")
@pytest.mark.parametrize("machine", ["", "other-"])
def test_without_flock_a_killed_run_continues(machine, lease_of_a_killed_run, monkeypatch):
    monkeypatch.setattr("glrsim.store.lock._LEASE_SECONDS", 0.3)
    glrsim.run(toy(replications=3), "out", jobs=1)
    Path("out", LEASE).write_text(lease_of_a_killed_run.replace("host=", f"host={machine}"))
    os.utime(Path("out", LEASE), (0, 0))
    assert not glrsim.status("out").running
    assert len(glrsim.run(toy(), "out", jobs=1).replications) == 8
    assert not Path("out", LEASE).exists()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": "5000"},
        ),
        ("5:cpu,cpuacct:/\n4:memory:/job_7", {"memory/job_7/memory.limit_in_bytes": "5000"}),
        ("0::/not/mounted/in/the/container", {"memory.max": "5000"}),
    ],
)
def test_the_memory_check_finds_the_limit_of_a_jobs_own_cgroup(membership, files, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_MEMBERSHIPS", Path("membership"))
    monkeypatch.setattr(limits, "_CGROUPS", Path())
    assert limits.memory_bytes() == 5000


def test_the_memory_check_obeys_ulimit():
    show = "from glrsim.limits import memory_bytes; print(memory_bytes())"
    command = ["sh", "-c", 'ulimit -v 900000 && exec "$0" -c "$1"', sys.executable, show]
    assert int(subprocess.check_output(command)) == 900_000 * 1024
