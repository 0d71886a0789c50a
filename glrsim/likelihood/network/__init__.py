"""Fits of a queueing network to a log of visits."""
