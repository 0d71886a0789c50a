"""Reads what the user wrote as YAML, and knows which keys each task takes."""

from glrsim import source  # noqa: F401  (reads the source before any module that computes is loaded)
