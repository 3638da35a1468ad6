"""Weighted paths that seek out what is rare and dear, and still give means without bias.

At each step every path splits into all its branches, and a few of those go on. Rare and dear ones claim more room than
their weight would give them, and count for less in return. A group keeps its total weight exactly, as a weighted
ensemble does (Huber and Kim, 1996). Otherwise that would drift without limit on a long path.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.stages.cases import ranges
from jaxmsp_kernels.passes.steps import Branches

# How a group shares its room: by weight, by weight times cost-to-go, by weight times the last residual, and by roaming.
SHARES = 0.3, 0.2, 0.1, 0.4
ROAMING_TO_DEAREST = 1 / 3  # of a roaming path's chances; the rest is shared evenly among the branches
REFILLS = 4  # rounds in which the room that the strongest claims cannot use goes to the others
LIGHT = 0.5  # a path that would stand for less than this share of an ordinary path's weight is drawn by its claim


class Swarm(NamedTuple):
    """Paths in independent groups. Within a group, paths that meet in a state become one."""

    groups: int
    group: Ints
    state: Ints
    weight: Floats  # with which the state counts in its group's estimate
    roaming: Floats  # the weight that it would have if rare branches were as likely as any, and the dearest more so
    suspicion: Floats  # the weight times the residual of the state before

    @staticmethod
    def at_start(groups: int) -> Swarm:
        ones = np.ones(groups)
        return Swarm(groups, np.arange(groups), np.zeros(groups, int), ones, ones, ones)

    def totals(self, amounts: Floats) -> Floats:
        """The sum over each group's paths."""
        return np.bincount(self.group, amounts, self.groups).astype(float)

    def branched(self, branches: Branches, weights: Floats, values: Floats, leads: Ints, residuals: Floats) -> Swarm:
        """All continuations. The arrays give each branch's weight, value and next state, and each state's residual."""
        degrees, starts = np.diff(branches.starts), branches.starts[:-1]
        is_dearest = values == np.maximum.reduceat(values, starts)[branches.parents]
        dearest = is_dearest / np.bincount(branches.parents, is_dearest)[branches.parents]
        roaming = ROAMING_TO_DEAREST * dearest + (1 - ROAMING_TO_DEAREST) / degrees[branches.parents]

        taken = ranges(starts[self.state], degrees[self.state])
        path = np.repeat(np.arange(len(self.state)), degrees[self.state])
        taken, path = taken[leads[taken] >= 0], path[leads[taken] >= 0]
        weight = self.weight[path] * weights[taken]
        suspicion = weight * np.maximum(residuals, 0)[self.state[path]]
        amounts = weight, self._shares(self.roaming)[path] * roaming[taken], suspicion
        keys, merged = np.unique(leads[taken] * self.groups + self.group[path], return_inverse=True)
        state, group = np.divmod(keys, self.groups)
        return Swarm(self.groups, group, state, *(np.bincount(merged, amount).astype(float) for amount in amounts))

    def thinned(self, room: int, costs_to_go: Floats, rng: np.random.Generator) -> Swarm:
        """About `room` paths of each group, with the same total weight. `costs_to_go` are those of the states."""
        paths = self._only(np.lexsort((costs_to_go[self.state], self.group)))
        claims = paths._claims(room, costs_to_go[paths.state])
        is_certain = claims >= 1
        is_light = ~is_certain & (paths._shares(paths.weight) <= claims * LIGHT / room)
        is_heavy = ~is_certain & ~is_light
        light = paths._only(is_light)._drawn(claims[is_light], rng)
        heavy = paths._only(is_heavy)._one_of_each_stratum(claims[is_heavy], rng)
        kept = heavy._joined(paths._only(is_certain))
        # The others make up for the luck of the light paths. That is independent of theirs, and 0 on average.
        wanted, have = paths.totals(paths.weight) - light.totals(light.weight), kept.totals(kept.weight)
        return kept._replace(weight=kept.weight * (wanted / np.where(have > 0, have, 1))[kept.group])._joined(light)

    def _drawn(self, chances: Floats, rng: np.random.Generator) -> Swarm:
        """Each path with its chance, at even spaces (Horvitz and Thompson, 1952)."""
        reach = np.cumsum(chances) + rng.random(self.groups)[self.group]
        is_kept = np.floor(reach) > np.floor(reach - chances)
        kept = self._only(is_kept)
        return kept._replace(weight=kept.weight / chances[is_kept], roaming=kept.roaming / chances[is_kept])

    def _one_of_each_stratum(self, claims: Floats, rng: np.random.Generator) -> Swarm:
        """Neighbours whose claims add up to 1 pass all their weight to one of them, which is drawn by weight."""
        claims = self._shares(claims) * np.maximum(np.round(self.totals(claims)), 1)[self.group]
        places = np.floor(np.cumsum(claims) - claims / 2).astype(int)
        strata = np.unique(places * self.groups + self.group, return_inverse=True)[1]
        race = np.lexsort((rng.exponential(size=len(claims)) / self.weight, strata))
        kept = self._only(race[np.unique(strata[race], return_index=True)[1]])
        weight, roaming = (np.bincount(strata, part).astype(float) for part in (self.weight, self.roaming))
        return kept._replace(weight=weight, roaming=roaming)

    def renumbered(self) -> tuple[Swarm, Ints]:
        """The same paths with only their own states numbered, and the old numbers of those."""
        states, places = np.unique(self.state, return_inverse=True)
        return self._replace(state=places), states

    def _claims(self, room: int, costs_to_go: Floats) -> Floats:
        """How much of its group's room each path deserves. Each claims some; with 1 or more it is sure to go on."""
        least = np.full(self.groups, np.inf)
        np.minimum.at(least, self.group, costs_to_go)
        reasons = self.weight, self.weight * (costs_to_go - least[self.group]), self.suspicion, self.roaming
        merit = sum(share * self._shares(reason) for share, reason in zip(SHARES, reasons))
        is_full = self.totals(np.ones(len(self.group)))[self.group] <= room
        for _ in range(REFILLS):
            left = (room - self.totals(is_full.astype(float)))[self.group]
            claims = np.where(is_full, 1.0, left * self._shares(np.where(is_full, 0.0, merit)))
            is_full = claims >= 1
        return np.maximum(claims, np.finfo(float).eps)

    def _shares(self, amounts: Floats) -> Floats:
        """Each path's share of its group's total; 0 where that is 0."""
        totals = self.totals(amounts)
        return amounts / np.where(totals > 0, totals, 1)[self.group]

    def _joined(self, other: Swarm) -> Swarm:
        parts: list[Any] = [np.concatenate(both) for both in zip(self[1:], other[1:])]
        return Swarm(self.groups, *parts)

    def _only(self, paths: Ints | Bools) -> Swarm:
        parts = self.weight[paths], self.roaming[paths], self.suspicion[paths]
        return Swarm(self.groups, self.group[paths], self.state[paths], *parts)
