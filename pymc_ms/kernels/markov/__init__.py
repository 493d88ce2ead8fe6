"""The Markov kernel: products of matrix exponentials, for four stretches of follow-up at once.

A subject's likelihood is π·Πₖ(exp(∫Q dt)·Eₖ)·1 over its gaps k, where π holds the first state's
probabilities, Q is the matrix of hazards, and Eₖ holds the probability of the gap's last row.
"""
