"""Derivatives of a reward that is added up along a path."""
