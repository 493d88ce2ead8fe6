"""Quantities that follow from a fit, and simulated data."""
