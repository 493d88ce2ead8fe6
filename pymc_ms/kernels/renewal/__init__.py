"""Expectations over the future of a process, from the backward renewal equation."""
