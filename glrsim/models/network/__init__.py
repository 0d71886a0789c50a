"""Queueing networks: their schema, their event engine and their simulation."""
