"""Private: the semi-Markov kernel, a forward pass over entry times (docs/method.md)."""
