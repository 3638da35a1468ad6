"""Stored duals and bases, which bound or settle lanes without a solve."""
