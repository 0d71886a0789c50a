"""Expands a config into work units and executes them."""
