"""Estimators of expectations and their derivatives."""
