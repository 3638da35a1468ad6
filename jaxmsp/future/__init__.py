"""Approximations of the cost-to-go, and risk measures."""
