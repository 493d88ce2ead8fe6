"""Hazards with their derivatives. The families are exported from `pymc_ms`."""
