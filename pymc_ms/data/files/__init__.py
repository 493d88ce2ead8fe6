"""Reading data files as people and programs save them."""
