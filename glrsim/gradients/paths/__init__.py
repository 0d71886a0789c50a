"""Derivatives of an expected value in the parameters of a model."""
