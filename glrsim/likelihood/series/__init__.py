"""Exact likelihoods of models that carry something from row to row."""
