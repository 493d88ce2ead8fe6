"""Tables of the hazards and survival of one state, at pairs of entry and exit times."""
