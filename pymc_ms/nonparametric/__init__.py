"""The non-parametric maximum-likelihood estimator of Gomon and Putter."""
