"""glrsim inside other programs: their warnings, pools, Matplotlib settings and upgrades."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import yaml
from click.testing import CliRunner

import glrsim
from glrsim.cli import main
from glrsim.runner import work

MODEL = {"parameters": {"rate": 1}, "inputs": {"x": "exponential(rate=rate)"}, "output": "x"}
UNIFORM = np.linspace(4, 5, 60).tolist()  # which no exponential law fits
SIMULATION = {"task": "simulate", "model": MODEL, "data": {"simulate": 5}, "replications": 4, "seed": 1}


def test_a_caller_gets_each_warning_at_the_line_of_the_call():
    with pytest.warns(glrsim.GlrsimWarning) as caught:
        result = glrsim.fit(MODEL, UNIFORM, "rate")
    assert [str(each.message) for each in caught] == result.warnings
    assert {each.filename for each in caught} == {__file__}


def test_the_command_line_prints_a_warning_once(monkeypatch):
    monkeypatch.setattr("glrsim.report.page.draw_all", lambda run: [])
    Path("fit.yaml").write_text(yaml.safe_dump({"model": MODEL, "data": {"values": UNIFORM}, "fit": "rate"}))
    with warnings.catch_warnings(action="error", category=glrsim.GlrsimWarning):
        printed = CliRunner().invoke(main, ["run", "fit.yaml"], catch_exceptions=False).output
    assert printed.count("The data reject") == 1


def test_several_jobs_run_inside_a_pool():
    alone = glrsim.run(SIMULATION, jobs=1).summary["estimate"]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for backend in ("local", "dask"):
            result = pool.apply(glrsim.run, [SIMULATION], {"jobs": 2, "backend": backend})
            assert result.summary["estimate"].equals(alone)


def test_figures_are_the_same_under_any_style_and_backend():
    glrsim.run(SIMULATION, "out", jobs=1)
    figure = next(Path("out/figures").glob("*.png"))
    plain = figure.read_bytes()
    with matplotlib.rc_context({"axes.facecolor": "black", "savefig.bbox": "tight", "text.usetex": True}):
        theirs = dict.copy(matplotlib.rcParams)
        glrsim.plot("out")
        assert dict.copy(matplotlib.rcParams) == theirs
    assert figure.read_bytes() == plain

    Path("matplotlibrc").write_text("figure.facecolor: black\nlines.linewidth: 9\n")
    figure.unlink()
    notebook = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    subprocess.run([sys.executable, "-m", "glrsim", "plot", "out"], env=notebook, check=True)
    assert figure.read_bytes() == plain


def test_the_digest_is_that_of_the_code_that_was_loaded():
    shutil.copytree(Path(glrsim.__file__).parent, "glrsim", ignore=shutil.ignore_patterns("__pycache__"))
    script = """
from glrsim.source import source_digest
print(source_digest())
with open("glrsim/progress.py", "a") as file:
    file.write("UPGRADED = True\\n")
print(source_digest())
import glrsim.progress
print(source_digest())
"""
    (old, still_old, mixed), (new, *_) = (
        subprocess.check_output([sys.executable, "-c", script], text=True).split() for _ in range(2)
    )
    assert old == still_old == work.source_digest() and len({old, mixed, new}) == 3


def test_a_worker_and_a_stored_run_of_another_build_are_noticed(monkeypatch):
    monkeypatch.setattr("glrsim.report.page.draw_all", lambda run: [])
    glrsim.run(SIMULATION, "out", jobs=1)
    packed = work.pack(None)
    for module in ("runner.work", "store.manifest"):
        monkeypatch.setattr(f"glrsim.{module}.source_digest", lambda: "other")
    with pytest.raises(glrsim.RunError, match="Install the same one"):
        work.unpack(packed)
    with pytest.warns(glrsim.GlrsimWarning, match="another build of glrsim"):
        glrsim.run(SIMULATION, "out", jobs=1)


def test_an_empty_list_of_parameters_is_refused_in_plain_words():
    with pytest.raises(glrsim.InputError, match="wrt: the list is empty"):
        glrsim.explain({"task": "sensitivity", "model": MODEL, "wrt": []})
