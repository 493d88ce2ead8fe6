"""What a panel says beyond its states: emissions, and the design of a survey."""
