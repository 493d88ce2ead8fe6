"""From coefficients to each subject's log-likelihood, with control of the quadrature error."""
