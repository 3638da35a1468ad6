"""Stages whose cost-to-go is convex in the decided states, and concave in a signal."""
