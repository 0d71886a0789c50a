"""Likelihoods of a Markov chain's observed states."""
