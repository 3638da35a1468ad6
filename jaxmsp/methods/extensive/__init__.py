"""The whole scenario tree as one LP."""
