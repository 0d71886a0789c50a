"""The Slurm backend, on the real one-node Slurm that scripts/local-slurm.sh starts."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from runner.toys import FIT, TESTS, assert_same, done, toy, wait_until

import glrsim
from glrsim.store.directory import RunDirectory
from glrsim.store.units import UnitStore

SCRIPTS = TESTS.parent / "scripts"


def control(action, folder):
    command = [SCRIPTS / "local-slurm.sh", action]
    environment = {**os.environ, "GLRSIM_SLURM_DIR": folder}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def cluster():
    """The cluster in GLRSIM_SLURM_DIR, or else one of these tests' own. Never the machine's real one."""
    with tempfile.TemporaryDirectory(prefix="slurm") as own:  # short, as a socket's path must be
        folder = os.environ.get("GLRSIM_SLURM_DIR", own)
        if folder == own and (sys.platform != "linux" or control("installed", own).returncode):
            pytest.skip("Slurm is not installed; `scripts/local-slurm.sh install` installs it")
        try:
            started = control("start", folder)
            assert started.returncode == 0, started.stderr
            yield folder
        finally:
            if folder == own:
                control("stop", own)


@pytest.fixture(autouse=True)
def _on_cluster(cluster, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", f"{cluster}/slurm.conf")


def test_starting_twice_keeps_the_cluster(cluster):
    before = Path(cluster, "slurmctld.pid").read_text()
    assert control("start", cluster).stdout.startswith("export SLURM_CONF=")
    assert Path(cluster, "slurmctld.pid").read_text() == before


def test_slurm_gives_what_one_process_gives(serial_fit):
    execution = {"backend": "slurm", "partition": "test", "time": "1:00:00", "memory": "1G", "account": "lab"}
    result = glrsim.run(FIT | {"execution": execution}, "with space", array_width=2)
    assert_same(result, serial_fit)
    [script] = Path("with space/units/slurm").glob("*_submission.sh")
    for option in ("partition=test", "time=60", "mem=1G", "account=lab", "array=0-1"):
        assert f"#SBATCH --{option}" in script.read_text()


def test_a_run_is_submitted_left_and_collected(gate, cli, config_file):
    config = config_file(toy(gate=str(gate.folder)))
    command = ["run", config, "--out", "out", "--backend", "slurm", "--jobs", "2", "--detach"]
    gate.close()
    assert cli(*command).exit_code == 0
    wait_until(lambda: len(gate.held()) == 2 and done("out") == 1)
    shown = cli("status", "out").stdout
    assert "1 of 8 units done" in shown and "2 running" in shown
    assert "Slurm has the work" in cli(*command).stdout  # and nothing more is submitted
    assert "Slurm still has 2 jobs" in cli("run", config, "--out", "out").stderr
    gate.open()
    wait_until(lambda: not glrsim.status("out").running)
    collected = cli(*command)
    assert collected.exit_code == 0 and "estimate" in collected.stdout
    assert gate.started() == list(range(1, 9))
    assert (
        glrsim.load("out")
        .replications["estimate"]
        .equals(glrsim.run(config, jobs=1).replications["estimate"])
    )


def test_a_job_that_is_ended_leaves_partial_results(gate, recwarn):
    config = toy(gate=str(gate.folder))
    gate.close()
    with ThreadPoolExecutor(1) as background:
        running = background.submit(glrsim.run, config, "out", backend="slurm", array_width=1)
        try:
            wait_until(gate.held)
        finally:
            subprocess.run(["scancel", f"--name={RunDirectory(Path('out')).slurm.name}"], check=True)
        partial = running.result(180)
    assert partial.summary["missing_units"].tolist() == [7]
    assert "ended with 7 units to go" in str(recwarn.pop(glrsim.GlrsimWarning).message)
    gate.open()
    assert_same(glrsim.run(config, "out", jobs=1), glrsim.run(config, jobs=1))


def test_force_cancels_the_jobs_of_the_run_that_it_replaces(gate):
    gate.close()
    assert glrsim.run(toy(gate=str(gate.folder)), "out", backend="slurm", jobs=2, detach=True).detached
    replaced = glrsim.run(toy(shift=1), "out", jobs=1, force=True)
    name = RunDirectory(Path("out")).slurm.name
    assert subprocess.check_output(["squeue", "--noheader", f"--name={name}"]) == b""
    assert_same(replaced, glrsim.run(toy(shift=1), jobs=1))


def test_several_configs_queue_side_by_side(gate, cli, config_file):
    configs = [config_file(toy(gate=str(gate.folder)), name) for name in ("a.yaml", "b.yaml")]
    gate.close()
    with ThreadPoolExecutor(1) as background:
        running = background.submit(cli, "run", *configs, "--backend", "slurm", "--jobs", "1", "--force")
        try:
            wait_until(lambda: len(gate.held()) == 2)
        finally:
            gate.open()
        assert running.result(180).exit_code == 0
    assert gate.started() == sorted(2 * list(range(1, 9)))


def test_a_refused_submission_gives_slurms_reason():
    with pytest.raises(glrsim.RunError, match=r"(?i)invalid partition"):
        glrsim.run(toy(), "out", backend="slurm", partition="absent")


def test_exported_variables_outrank_neither_our_flags_nor_our_name(gate, monkeypatch):
    exported = {"JOB_NAME": "mine", "PARTITION": "absent", "TIMELIMIT": "7", "WAIT": "1", "ACCOUNT": "lab"}
    for name, value in exported.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    gate.close()
    flags = {"backend": "slurm", "jobs": 1, "detach": True, "partition": "test", "time": 9}
    jobs = RunDirectory(Path("out")).slurm
    try:
        for _ in range(2):
            assert glrsim.run(toy(gate=str(gate.folder)), "out", **flags).detached
        shown = subprocess.check_output(
            ["squeue", "-h", f"--name={jobs.name},mine", "--format=%j %P %l %a"], text=True
        )
    finally:
        jobs.cancel()
    assert shown.split() == [jobs.name, "test", "9:00", "lab"]
    assert os.environ["SBATCH_JOB_NAME"] == "mine"


def test_an_sbatch_that_prints_something_else_leaves_no_job(monkeypatch, tmp_path):
    wrapper = tmp_path / "bin" / "sbatch"
    wrapper.parent.mkdir()
    wrapper.write_text(f'#!/bin/sh\n{shutil.which("sbatch")} --hold "$@" >/dev/null\necho Thank you\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", str(wrapper.parent), prepend=os.pathsep)
    with pytest.raises(glrsim.RunError, match="sbatch printed 'Thank you' in place of"):
        glrsim.run(toy(), "out", backend="slurm", jobs=2)
    assert subprocess.check_output(["squeue", "-h", f"--name={RunDirectory(Path('out')).slurm.name}"]) == b""


def test_units_that_a_network_shows_late_are_not_lost(monkeypatch, tmp_path):
    mounts = [
        SimpleNamespace(mountpoint=at, fstype=x) for at, x in (("/", "ext4"), (tmp_path.resolve(), "nfs4"))
    ]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: mounts)
    jobs, files, late_looks = RunDirectory(Path("out")).slurm, UnitStore.files, []

    def cached(store):
        late_looks[:] = [] if jobs.were_submitted else [*late_looks, None]
        return files(store) if len(late_looks) > 2 else []

    monkeypatch.setattr(UnitStore, "files", cached)
    assert glrsim.run(toy(), "out", backend="slurm", jobs=1).complete


def test_the_sbatch_example_runs(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    shutil.copy(Path(__file__).parents[1] / "released" / "format-1" / "study.yaml", ".")
    command = ["sbatch", "--parsable", "--cpus-per-task=1", SCRIPTS / "run.sbatch", "study.yaml"]
    job = subprocess.check_output(command, text=True).strip()
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader", f"--jobs={job}"]))
    assert glrsim.load("results/study").complete
