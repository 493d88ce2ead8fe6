"""What rows say of states that are never seen directly."""
