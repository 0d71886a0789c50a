"""Particle filters for the likelihood and score of a model with a hidden state."""
