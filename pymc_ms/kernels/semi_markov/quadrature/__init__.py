"""Quadrature rules for one gap, and the ladder of their levels."""
