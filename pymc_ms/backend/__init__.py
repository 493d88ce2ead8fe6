"""The PyTensor Op, the PyMC variables, and what differs between PyMC 5 and 6."""
