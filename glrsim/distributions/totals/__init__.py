"""The law of a compound input, computed numerically."""
