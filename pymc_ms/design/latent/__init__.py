"""What the likelihood integrates over beyond the path: missing covariates, and random effects."""
