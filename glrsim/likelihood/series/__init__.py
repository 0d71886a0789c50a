"""What the exact likelihoods of a series share."""
