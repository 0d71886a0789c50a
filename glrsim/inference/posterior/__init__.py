"""Posteriors. They know a model only as a `Likelihood`."""
