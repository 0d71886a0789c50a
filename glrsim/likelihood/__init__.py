"""Likelihoods of data under a model, all behind one protocol."""
