"""Single sojourns: their hazards, and random paths. Both use the semi-Markov hazard tables."""
