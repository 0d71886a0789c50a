"""Derives an estimator along a path: pathwise, score, GLR or conditional."""
