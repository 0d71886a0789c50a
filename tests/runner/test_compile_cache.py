"""The compile cache, shared by workers that start together."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = r"""
import sys
from glrsim.compile.codegen import compiled
triple = compiled("@kernel\ndef triple(x):\n    return 3 * x\n").triple
print("ready", flush=True)
sys.stdin.read()
print(triple(2.0), sum(triple.stats.cache_hits.values()))
"""


def together(count, **variables):
    """What each process prints: the kernel's value, and whether it came from the cache."""
    environment = {k: v for k, v in os.environ.items() if k not in ("GLRSIM_CACHE", "XDG_CACHE_HOME")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", SCRIPT]
    processes = [subprocess.Popen(command, env=environment | variables, **pipes) for _ in range(count)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    outputs = []
    for process in processes:
        with process:
            outputs.append(process.stdout.read().split())
    return outputs


def test_concurrent_writers_leave_a_cache_that_works(tmp_path):
    cache = str(tmp_path / "cache")
    assert [output[:1] for output in together(3, GLRSIM_CACHE=cache)] == [["6.0"]] * 3
    assert together(1, GLRSIM_CACHE=cache) == [["6.0", "1"]]


def test_a_home_that_cannot_be_written_does_no_harm(tmp_path):
    Path("home").touch()  # not even root can make a folder in a file
    assert together(1, HOME=str(tmp_path / "home")) == [["6.0", "0"]]
