"""Private: plans, which turn data into nodes, and the compiled kernels."""
