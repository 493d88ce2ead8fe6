"""Outcomes and prompted visits: what is seen of a state that is itself hidden."""
