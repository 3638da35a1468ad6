"""Restarted Halpern PDHG."""
