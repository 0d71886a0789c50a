import json
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner
from runner import toys

import glrsim
from glrsim.cli import main


@pytest.fixture(autouse=True)
def _toy_task(monkeypatch):
    monkeypatch.setattr("glrsim.runner.plan.make_task", toys.make_task_or_toy)
    monkeypatch.setenv("PYTHONPATH", str(toys.TESTS), prepend=os.pathsep)


@pytest.fixture(autouse=True)
def _no_figures(request, monkeypatch):
    """Drawing takes longer than all else here."""
    if "figures" not in request.fixturenames:
        monkeypatch.setattr("glrsim.report.page.draw_all", lambda run: [])


@pytest.fixture
def figures():
    """Draw figures in this test."""


@pytest.fixture
def gate(tmp_path):
    gate = toys.Gate(tmp_path / "gate")
    yield gate
    gate.open()


@pytest.fixture(scope="session")
def serial_fit():
    return glrsim.run(toys.FIT, jobs=1)


@pytest.fixture
def cli():
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def config_file():
    def write(config, name="study.yaml"):
        Path(name).write_text(json.dumps(config))
        return name

    return write


@pytest.fixture
def launch():
    """Starts a command in a process group of its own, as a shell does."""
    started = []
    # Tests that run as a background job ignore Ctrl-C, and the command would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def start(*command):
        with Path("stderr.txt").open("a") as log:
            started.append(psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=log, process_group=0))
        return started[-1]

    yield start
    signal.signal(signal.SIGINT, previous)
    for process in started:
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(recursive=True), process]:
                each.kill()
            process.wait()
