"""Formulas: parsing them, and freezing what they learn from the fitted data."""
