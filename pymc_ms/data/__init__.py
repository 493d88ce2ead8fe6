"""Private: reading and checking panels. `Panel` is exported from `pymc_ms`."""
