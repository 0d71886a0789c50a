"""Rows that share parameters with `each`, at a cost that does not grow with the number of levels."""
