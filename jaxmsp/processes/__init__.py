"""Random processes fitted to a user's data: arrays, pandas objects and CSV files."""
