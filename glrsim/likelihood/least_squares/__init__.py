"""Conditional least squares for a Markov chain."""
