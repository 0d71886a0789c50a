"""Estimators of densities, expectations and their derivatives."""
