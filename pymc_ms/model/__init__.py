"""Private: formulas, coefficients, priors, the PyTensor Op and the PyMC blocks."""
