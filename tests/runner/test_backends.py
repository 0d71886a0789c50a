"""Local workers and Dask give what one process gives."""

import json
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from runner.toys import FIT, assert_same, toy, wait_until

import glrsim
from glrsim.api.options import RunOptions
from glrsim.api.running import run_all
from glrsim.config.document import Document
from glrsim.runner.batches import run_here
from glrsim.runner.local import worker_count
from glrsim.runner.plan import make_plan


def test_two_jobs_give_what_one_gives(serial_fit):
    assert_same(glrsim.run(FIT, jobs=2), serial_fit)


def test_workers_run_a_closure_on_one_thread():
    secret = 41

    def threads(unit):
        import numba
        from threadpoolctl import threadpool_info

        most = max(numba.config.NUMBA_NUM_THREADS, *(pool["num_threads"] for pool in threadpool_info()))
        return [secret + most, os.getpid()]

    totals, pids = zip(*glrsim.run(toy(hook=threads), jobs=2).replications["extra"], strict=True)
    assert set(totals) == {42}
    assert len(set(pids) - {os.getpid()}) == 2


def test_several_configs_share_their_workers_and_leave_none(tmp_path):
    runs = [(toy(hook=lambda unit: os.getpid()), tmp_path / name) for name in "ab"]
    first, second = (set(run.replications["extra"]) for run in run_all(runs, {}, RunOptions({"jobs": 2})))
    assert len(first) == 2 and second <= first
    assert not any(map(psutil.pid_exists, first))


def test_what_cannot_be_pickled_is_named():
    lock = threading.Lock()
    with pytest.raises(glrsim.InputError, match=r"cannot be sent.*lock"):
        glrsim.run(toy(hook=lambda unit: lock.locked()), jobs=2)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no CPU affinity")
def test_the_worker_count_follows_affinity():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert worker_count(None, units=100) == 1
    finally:
        os.sched_setaffinity(0, cores)
    assert worker_count(8, units=3) == 3


def test_small_units_are_batched():
    plan = make_plan(Document(toy(replications=2000)), {})
    batches = list(run_here(plan.cells, plan.units, plan.seed))
    assert [record.id for batch in batches for record in batch] == plan.units
    assert len(batches) < 200


def test_a_batch_ends_with_a_unit_that_proves_slow():
    plan = make_plan(
        Document(toy(replications=60, hook=lambda unit: time.sleep(0.7 * (unit.replication == 9)))), {}
    )
    batches = list(run_here(plan.cells, plan.units, plan.seed))
    assert [record.id for batch in batches for record in batch] == plan.units
    assert 9 in [batch[-1].id.unit.replication for batch in batches]


@pytest.mark.parametrize(("backend", "package"), [("dask", "distributed"), ("slurm", "submitit")])
def test_a_missing_extra_says_how_to_install_it(backend, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(glrsim.InputError, match=f"pip install {package}"):
        glrsim.run(toy(), "out", backend=backend)
    assert not Path("out").exists()


def test_dask_survives_a_killed_worker_and_reports_the_loss_of_all(
    launch, gate, serial_fit, monkeypatch, capsys, recwarn
):
    on_loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    dask = [sys.executable, "-m", "dask"]
    scheduler = launch(*dask, "scheduler", *on_loopback, "--port", "0", "--scheduler-file", "scheduler.json")
    alone = ["--scheduler-file", "scheduler.json", "--nthreads", "1", "--no-nanny"]
    workers = [launch(*dask, "worker", *on_loopback, *alone) for _ in range(2)]
    wait_until(lambda: Path("scheduler.json").exists() and Path("scheduler.json").read_text().endswith("}"))
    options = {"backend": "dask", "scheduler": json.loads(Path("scheduler.json").read_text())["address"]}
    assert_same(glrsim.run(FIT, **options), serial_fit)

    config = toy(gate=str(gate.folder), replications=12)
    with ThreadPoolExecutor(1) as background:
        try:
            gate.close()
            running = background.submit(glrsim.run, config, "out", **options)
            wait_until(gate.held)
            psutil.Process(gate.held()[0]).kill()
            gate.open()
            assert_same(running.result(180), glrsim.run(config, jobs=1))

            gate.started()
            gate.close()
            running = background.submit(glrsim.run, config | {"replications": 14}, "out", **options)
            wait_until(gate.started)
            monkeypatch.setattr("glrsim.runner.dask._RESTART_SECONDS", 0)
            monkeypatch.setattr("glrsim.runner.dask._PATIENCE_SECONDS", 5)
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()
            with pytest.raises(glrsim.RunError, match="lost all its workers, and none came back"):
                running.result(180)
            assert any("the Dask cluster has lost all its workers" in str(each.message) for each in recwarn)

            running = background.submit(glrsim.run, config | {"replications": 14}, "out", **options)
            wait_until(lambda: "no workers yet" in capsys.readouterr().err)
            scheduler.terminate()
            with pytest.raises(glrsim.RunError, match="Finished work is kept"):
                running.result(180)
        finally:
            gate.open()
    assert glrsim.status("out").done == 12


def test_on_dask_a_fatal_unit_costs_two_workers_and_no_other_unit(tmp_path):
    deaths = tmp_path / "deaths"

    def die(unit):
        if unit.replication == 3:
            with deaths.open("a") as log:
                log.write("x")
            os._exit(1)

    result = glrsim.run(toy(hook=die), backend="dask", jobs=1)
    assert deaths.read_text() == "xx"
    assert result.replications["replication"].tolist() == [1, 2, 4, 5, 6, 7, 8]
    assert ["died twice" in failure for failure in result.failures] == [True]
