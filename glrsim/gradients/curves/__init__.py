"""Estimators of a distribution function and its derivatives, at many points from one sample."""
