"""From a specification and a panel to coefficients, and from those to the kernels' parameters."""
