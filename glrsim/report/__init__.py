"""Figures, the HTML page and terminal tables, all made from a run directory."""
