"""Estimating the coefficients: searches for a mode, Laplace's approximation, and NUTS."""
