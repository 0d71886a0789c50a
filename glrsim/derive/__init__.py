"""Symbolic derivations: branches, roots, crossings and weights. Nothing here draws a number."""
