"""Conditioning on an input: branches, roots, flows and weights, for likelihoods and gradients alike."""
