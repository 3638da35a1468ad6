"""Ending a run between two batches of LPs, without waiting for its iteration to end."""


class Deadline:
    def check(self) -> None:
        """Called before each batch."""
