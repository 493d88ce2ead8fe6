"""The coefficients: their kinds and names, their default priors, and their parameterisation."""
