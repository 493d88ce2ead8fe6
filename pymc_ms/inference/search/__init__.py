"""Maximum likelihood and the posterior's mode, with Laplace's approximation there."""
