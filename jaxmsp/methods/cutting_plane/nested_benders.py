"""Nested Benders decomposition: each pass takes the whole tree. On two stages it is the L-shaped method."""

from __future__ import annotations

from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes


class NestedBenders(CuttingPlanes):
    """Algorithm 1 of Gangammanavar and Sen, with every path in place of the sample of line 4."""

    def iterate(self) -> None:
        if self.tree is None:
            self.solve_root()
            self.follow_tree()
        self.cut_on_tree()  # lines 12 to 22
        self.update_bound()
        self.follow_tree()  # lines 5 to 10
