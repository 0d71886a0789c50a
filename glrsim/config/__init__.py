"""Reads and validates what the user wrote: configs and data files."""
