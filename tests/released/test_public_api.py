import runpy
from pathlib import Path


def test_a_script_written_for_the_first_release_runs():
    runpy.run_path(str(Path(__file__).with_name("public_api.py")), run_name="__main__")
