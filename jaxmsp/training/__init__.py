"""The one loop that drives every method: its stops, checkpoints, history and result."""
