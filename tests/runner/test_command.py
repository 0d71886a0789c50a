"""The command line, sweeps, and the tables on disk."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runner.toys import FIT, toy

import glrsim
from glrsim.config.execution import configured_execution
from glrsim.store.files import read_stored_table, write_table


def test_results_go_to_stdout_and_messages_to_stderr(cli, config_file):
    config = config_file(toy())
    result = cli("run", config, "--jobs", 1)
    assert result.exit_code == 0
    assert "estimate" in result.stdout and str(Path("results/study")) in result.stderr
    assert "8 of 8 units were already done" in cli("run", config).stderr
    assert cli("run", config, "--quiet").stderr == ""


def test_a_sweep_and_set_reach_the_task(cli, config_file):
    config = config_file(toy(sweep={"shift": [0, 100], "parts": [1, 2]}))
    cli("run", config, "--jobs", 1, "--set", "replications=50", "--set", "sweep.shift=[0, 1e3]")
    run = glrsim.load("results/study")
    assert run.summary[["shift", "parts"]].to_numpy().tolist() == [[0, 1], [0, 2], [1000, 1], [1000, 2]]
    assert (abs(run.summary["estimate"] - run.summary["shift"]) < 4 * run.summary["std_error"]).all()
    assert run.summary["std_error"].max() < 0.2
    assert (run.replications["estimate"] - run.replications["shift"]).round(9).nunique() == 300


def test_partial_results_exit_with_1_and_the_next_config_still_runs(cli, config_file):
    configs = config_file(toy(sweep={"shift": [0, "text"]}), "a.yaml"), config_file(toy(), "b.yaml")
    result = cli("run", *configs, "--out", "all", "--jobs", 1)
    assert result.exit_code == 1
    assert "Partial results: 8 of 16 units done, 8 failed" in result.stderr
    assert glrsim.load("all/b").complete
    status = cli("status", "all/a").stdout
    assert "shift=text" in status and "8 of 16 units done, 8 failed, 0 pending" in status
    assert "TypeError" in status


def test_every_config_and_directory_is_checked_before_any_runs(cli, config_file):
    good, other = config_file(toy(), "a.yaml"), config_file(toy(), "b.yaml")
    assert cli("run", good, config_file(toy(seed=-1), "c.yaml")).exit_code == 2
    Path("results/b").mkdir(parents=True)
    Path("results/b/mine").touch()
    assert cli("run", good, other).exit_code == 2
    assert not Path("results/a").exists()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--set", "seed"], "KEY=VALUE"),
        (["--jobs", "0"], "--jobs"),
        (["--partition", "short"], "--partition needs --backend slurm"),
        (["--detach"], "--detach needs --backend slurm"),
        (["--scheduler", "tcp://127.0.0.1:1"], "--scheduler needs --backend dask"),
        (["--backend", "slurm", "--time", "soon"], "4:00:00"),
        (["--backend", "slurm", "--memory", "4"], "such as 500M or 4G"),
        (["--set", "execution.partiton=a"], "Did you mean 'partition'"),
        (["--set", "execution.backend=slrum"], "Did you mean 'slurm'"),
        (["--set", 'execution.account="a\\nb"'], "execution.account"),
        (["--set", "execution.scheduler=tcp://127.0.0.1:1"], "Use --scheduler"),
        (["other/study.yaml"], "same name"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, said, cli, config_file):
    result = cli("run", config_file(toy()), *arguments)
    assert result.exit_code == 2 and said in result.stderr
    assert not Path("results").exists()


def test_a_flag_outranks_the_config(cli, config_file):
    config = config_file(toy(execution={"backend": "slurm", "partition": "long", "jobs": 1}))
    assert cli("run", config, "--backend", "local").exit_code == 0


def test_slurm_must_be_there(cli, config_file, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    result = cli("run", config_file(toy()), "--backend", "slurm")
    assert result.exit_code == 2 and "sbatch is not on the PATH" in result.stderr


@pytest.mark.parametrize(
    ("limit", "minutes"),
    [(90, 90), ("1:30", 2), ("4:00:00", 240), ("2-0", 2880), ("1-01:30", 1530), ("1-00:00:01", 1441)],
)
def test_time_limits_are_read_as_slurm_reads_them(limit, minutes):
    assert configured_execution({"time": limit}).time == minutes


@pytest.mark.parametrize("command", ["status", "plot"])
def test_a_directory_that_is_no_run_is_left_alone(command, cli):
    Path("empty").mkdir()
    result = cli(command, "empty")
    assert result.exit_code == 2 and "not a run directory" in result.stderr
    assert not list(Path("empty").iterdir())


def test_plot_needs_only_the_tables(cli, figures):
    glrsim.run(FIT, "out", jobs=1)
    Path("copy").mkdir()
    for path in [*Path("out").glob("*.csv"), Path("out/run.json")]:
        shutil.copy(path, "copy")
    assert cli("plot", "copy").exit_code == 0
    assert list(Path("copy/figures").glob("*.png"))
    assert Path("copy/report.html").read_text() == Path("out/report.html").read_text()


def test_numbers_read_back_to_the_last_bit():
    generator = np.random.default_rng(1)
    table = pd.DataFrame({"x": generator.normal(size=20_000) * 10.0 ** generator.integers(-300, 300, 20_000)})
    write_table(Path("table.csv"), table)
    assert read_stored_table(Path("table.csv")).equals(table)


def test_help_imports_no_numerical_library():
    code = "import sys, glrsim.cli; print({'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@given(st.lists(st.text("=+-@'\t a,\"\n1", min_size=1), min_size=1, max_size=4), st.floats(allow_nan=False))
def test_no_cell_is_a_formula_and_all_read_back(tmp_path_factory, texts, number):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    write_table(path, pd.DataFrame({"message": texts, "=x": number}))
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    assert not any(cell[0] in "=+-@\t" for cell in [*header, *(row[0] for row in rows)])
    assert read_stored_table(path).to_dict("list") == {"message": texts, "=x": [number] * len(texts)}
