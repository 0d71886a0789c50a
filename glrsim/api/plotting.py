"""Draws stored results again."""

from pathlib import Path

from glrsim.api.reproducing import RECORD, finished_studies, judge
from glrsim.api.running import Location, draw_report
from glrsim.store.directory import RunDirectory
from glrsim.store.manifest import read_manifest


def plot(directory: Location) -> list[Path]:
    """Draw a run's figures and report again, from its CSV files. Returns the page and the PNG files.

    For the directory of `glrsim reproduce`, this draws every study and the overall report.
    """
    if Path(directory, RECORD).is_file():
        paths = [path for name in finished_studies(Path(directory)) for path in plot(Path(directory, name))]
        judge(Path(directory))
        return [Path(directory, "report.html"), *paths]
    run_directory = RunDirectory(Path(directory))
    read_manifest(run_directory.path)  # no lock file is left in a directory that is not a run
    with run_directory.locked():
        return draw_report(run_directory)
