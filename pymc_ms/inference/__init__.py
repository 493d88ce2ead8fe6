"""Private: ML, MAP, Laplace and NUTS. `Fit` is exported from `pymc_ms`."""
