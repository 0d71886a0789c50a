"""Means and laws of a queueing network's measures, with their derivatives."""
