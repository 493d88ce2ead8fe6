"""`Panel`: reading and checking rows, and what they say about paths through a graph."""
