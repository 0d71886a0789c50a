"""Imports Matplotlib whatever backend the environment names. Figures go to files, and need none."""

import os
import sys
from contextlib import suppress


def import_matplotlib() -> None:
    """A notebook hands its MPLBACKEND to every command, whose Matplotlib may lack it and fail to import."""
    if "matplotlib" in sys.modules or not (backend := os.environ.pop("MPLBACKEND", None)):
        return
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend  # for the caller's own figures
