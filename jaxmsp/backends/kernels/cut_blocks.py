"""The cuts of a batch's nodes, packed as the kernels take them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.program import Floats, Ints
from jaxmsp.runtime.placement import power_above
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.cuts import BLOCK

EMPTY = -1  # in place of a row's number
FULLEST_SPARE = 0.25  # the share of a run's places that may be empty before its cuts move together


class CutBlocks:
    """Each cost-to-go owns a run of `blocks`. A cut keeps its place while it is active, so a change costs little."""

    def __init__(self, family: Family, costs_to_go: Sequence[Cuts], room: int) -> None:
        """`room` blocks are set aside at once, since every new size costs a compilation."""
        self._family, self._costs_to_go, self._first_room = family, costs_to_go, room
        self._block_shape = (family.shape.links + 1, BLOCK)
        self._empty_cut = np.append(np.zeros(family.shape.links), -1)
        self.blocks: Floats = np.zeros((0, *self._block_shape))
        self.heads = np.zeros((len(costs_to_go), 3))  # each cost-to-go's first block, number of blocks, and tag
        self.counts = np.zeros(len(costs_to_go), int)  # of its places up to the last one in use
        self._room = np.zeros(len(costs_to_go), int)
        self._held: list[Ints] = [np.empty(0, int)] * len(costs_to_go)  # the row at each of a cost-to-go's places
        self._seen = [(-1, -1)] * len(costs_to_go)  # each cost-to-go's epoch and version
        self._used = 0

    def refresh(self, members: Sequence[int]) -> bool:
        """Bring these costs-to-go up to date. Did any block change?"""
        outdated = [member for member in members if self._seen[member][1] != self._costs_to_go[member].version]
        for member in outdated:
            self._pack(member)
        return bool(outdated)

    def _pack(self, member: int) -> None:
        cost_to_go, before = self._costs_to_go[member], self._held[member]
        active = cost_to_go.active()
        if cost_to_go.epoch != self._seen[member][0] or len(before) - len(active) > BLOCK + FULLEST_SPARE * len(before):
            before = before[:0]
        is_wanted = np.zeros(len(cost_to_go.rows) + 1, bool)  # the last entry answers for EMPTY
        is_wanted[active] = True
        size = max(len(before), -(-len(active) // BLOCK) * BLOCK)
        held = np.full(size, EMPTY)
        held[: len(before)] = np.where(is_wanted[before], before, EMPTY)
        is_wanted[held] = False
        new = np.flatnonzero(is_wanted)
        held[np.flatnonzero(held == EMPTY)[: len(new)]] = new

        if size // BLOCK > self._room[member]:
            self._make_room(member, size // BLOCK)
        is_changed = np.ones(size, bool)
        is_changed[: len(before)] = held[: len(before)] != before
        (changed,) = is_changed.nonzero()
        rows, (blocks, places) = held[changed], np.divmod(changed, BLOCK)
        cuts = self._family.scaled_cuts(cost_to_go.rows.array.take(rows, axis=0))
        cuts[rows == EMPTY] = self._empty_cut
        self.blocks[int(self.heads[member, 0]) + blocks, :, places] = cuts
        self.counts[member] = (held != EMPTY).nonzero()[0][-1] + 1
        self.heads[member, 1:] = (
            -(-self.counts[member] // BLOCK),
            (cost_to_go.epoch * len(self._costs_to_go) + member) % 2**31,
        )
        self._held[member], self._seen[member] = held, (cost_to_go.epoch, cost_to_go.version)

    def _make_room(self, member: int, needed: int) -> None:
        """Extend the member's run if it is the last, else move it to the end with room to double."""
        first, room = int(self.heads[member, 0]), self._room[member]
        if first + room == self._used:
            self._room[member] = needed
        else:
            self.heads[member, 0], self._room[member] = self._used, 2 * needed - 1
        self._used = int(self.heads[member, 0] + self._room[member])
        capacity = len(self.blocks) or self._first_room
        while capacity < max(self._used, len(self._costs_to_go)):
            capacity *= 4
        if capacity > len(self.blocks):
            blocks = aligned_zeros(capacity, *self._block_shape)
            blocks[: len(self.blocks)] = self.blocks
            self.blocks = blocks
        if self.heads[member, 0] != first:
            self.blocks[int(self.heads[member, 0]) :][:room] = self.blocks[first : first + room]


def room_for(cuts: int, first: int = 16 * BLOCK) -> int:
    """Of a node, in an array of a fixed size. It grows in few steps, since each costs a compilation."""
    return first * power_above(-(-cuts // first), 4)


def aligned_zeros(*shape: int) -> Floats:
    """XLA reads an array in place only if it starts at a multiple of 64 bytes."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    return room[-room.__array_interface__["data"][0] % 64 // 8 :][:size].reshape(shape)
