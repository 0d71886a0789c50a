"""Crossed and nested random effects, by a sparse Laplace approximation and its correction."""
