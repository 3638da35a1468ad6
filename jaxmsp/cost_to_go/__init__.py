"""Approximations of the cost-to-go: cuts and their selection, upper functions and minorants; and the risk measures."""
