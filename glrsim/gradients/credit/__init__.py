"""Estimators of a credit contract's value and of its derivative in the copula's parameter."""
