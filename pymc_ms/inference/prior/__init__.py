"""Draws from the prior, which never run the likelihood of the data."""
