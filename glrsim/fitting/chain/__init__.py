"""Fits a Markov chain to observed states."""
