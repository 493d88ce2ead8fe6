"""Quantities that follow from a fit, with their uncertainty."""
