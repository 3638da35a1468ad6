"""Deterministic bounds: upper functions beside the cuts."""
