"""Goodness of fit, and comparison of fits."""
