"""The hazards and survival of single stays, from the semi-Markov hazard tables."""
