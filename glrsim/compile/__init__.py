"""Expressions to NumPy or Numba: the source, the loops, and the cache of machine code."""
