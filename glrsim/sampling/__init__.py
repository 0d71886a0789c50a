"""Random and Sobol points, averages over them, and finite-difference steps."""
