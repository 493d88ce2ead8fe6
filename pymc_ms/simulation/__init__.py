"""Simulated panels: random paths, schedules of visits, and readings."""
