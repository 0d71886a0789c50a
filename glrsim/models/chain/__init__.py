"""Markov chains and event systems: their definition, states and moves."""
