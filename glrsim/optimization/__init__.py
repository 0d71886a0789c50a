"""Chooses parameters so that an objective is best, within constraints."""
