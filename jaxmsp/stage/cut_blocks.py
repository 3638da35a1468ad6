"""The cuts of a batch's nodes, packed as the kernels take them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmsp.future.cuts import Cuts
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stage.family import Family
from jaxmsp_kernels.cuts import BLOCK

ROOM_BYTES = 400_000  # so much is set aside at once, since every new size costs a compilation


class CutBlocks:
    """Each future owns a run of `blocks`, and is packed again only when it has changed."""

    def __init__(self, family: Family, futures: Sequence[Cuts]) -> None:
        self._family, self._futures = family, futures
        self._block_shape = (family.shape.links + 1, BLOCK)
        self.blocks: Floats = np.zeros((0, *self._block_shape))
        self.heads = np.zeros((len(futures), 3))  # each future's first block, number of blocks, and tag
        self.counts = np.zeros(len(futures), int)  # of its cuts
        self._room = np.zeros(len(futures), int)
        self._versions = np.full(len(futures), -1)
        self._used = 0

    def refresh(self, members: Ints) -> bool:
        """Bring these futures up to date. Did any block change?"""
        outdated = [member for member in members if self._versions[member] != self._futures[member].version]
        for member in outdated:
            self._pack(member)
        return bool(outdated)

    def _pack(self, member: int) -> None:
        future = self._futures[member]
        cuts = self._family.scaled_cuts(future.rows.array[future.active()])
        needed = -(-len(cuts) // BLOCK)
        if needed > self._room[member]:
            self._make_room(member, needed)
        padded = np.zeros((needed * BLOCK, cuts.shape[1]))
        padded[: len(cuts)], padded[len(cuts) :, -1] = cuts, -1
        first = int(self.heads[member, 0])
        self.blocks[first : first + needed] = padded.reshape(needed, BLOCK, -1).transpose(0, 2, 1)
        self.heads[member, 1:] = needed, (future.epoch * len(self._futures) + member) % 2**31
        self.counts[member], self._versions[member] = len(cuts), future.version

    def _make_room(self, member: int, needed: int) -> None:
        """Extend the member's run if it is the last, else move it to the end with room to double."""
        if self.heads[member, 0] + self._room[member] == self._used:
            self._room[member] = needed
        else:
            self.heads[member, 0], self._room[member] = self._used, 2 * needed - 1
        self._used = int(self.heads[member, 0] + self._room[member])
        capacity = len(self.blocks) or max(ROOM_BYTES // (8 * int(np.prod(self._block_shape))), 4)
        while capacity < max(self._used, len(self._futures)):
            capacity *= 4
        if capacity > len(self.blocks):
            blocks = _aligned_zeros(capacity, *self._block_shape)
            blocks[: len(self.blocks)] = self.blocks
            self.blocks = blocks


def _aligned_zeros(*shape: int) -> Floats:
    """XLA reads an array in place only if it starts at a multiple of 64 bytes."""
    size = int(np.prod(shape))
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)
