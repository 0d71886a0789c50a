"""Reads and validates what the user wrote: configs and data files."""

from glrsim.config import source  # noqa: F401  (reads the source before any module that computes is loaded)
