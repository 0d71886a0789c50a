"""Likelihoods of rows whose past is known from the data."""
