"""The Markov kernel: products of matrix exponentials, for four stretches of follow-up at once."""
