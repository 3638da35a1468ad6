"""The exact mean over millions of outcomes of a last node, in constant memory.

Outcomes pass in chunks through the regions of the stored bases, and only those that no basis settles are solved.
The value is affine on a region, so one certified lane at the region's mean outcome stands for all that fell in it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.ranges import feature_box
from jaxmsp.runtime.placement import power_above
from jaxmsp.stages.duals import regions
from jaxmsp.stages.solver import Solved
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.regions import settling_region

CHUNK = 2**15
MOST_REGIONS = 256
MOST_TERMS = 1000  # rows times random values, beyond which testing regions costs as much as solving
SCOUTS = 16  # unsettled lanes that are solved at a time, in the hope that their bases settle the others


class Bunching:
    def __init__(self, stages: Stages, number: int) -> None:
        self._stages, self._number, self._node = stages, number, stages.problem.nodes[number]
        self._solver, noise = stages.solver(number), self._node.noise
        family = self._solver.family
        fixed_duals = not (family.varies("cost") or family.varies("recourse") or self._node.program.products)
        self._has_regions = fixed_duals and not family.is_quadratic and family.shape.rows * noise.size <= MOST_TERMS
        self._box = feature_box(self._node)
        self._bases: list[regions.Basis] = []
        self.last_infeasible = np.zeros(noise.size)  # the outcome that `mean` last found infeasible

    def mean(self, state: Floats) -> Solved:
        """One lane that holds the means of all outcomes' results, or else an infeasible one."""
        total = None
        for outcomes, probabilities in self._representatives(state):
            solved = self._solve(state, outcomes)
            if not solved.feasible.all():
                worst = int(np.where(solved.feasible, -np.inf, solved.bound).argmax())
                self.last_infeasible = outcomes[worst]
                return solved.only([worst])
            sums = [(probabilities @ part)[None] for part in solved[1:-1]]
            total = sums if total is None else [old + new for old, new in zip(total, sums)]
        assert total is not None
        return Solved._make([np.ones(1, bool), *total, np.zeros(1, bool)])

    def _representatives(self, state: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Outcomes with probabilities that have the same mean value as the node's own."""
        noise = self._node.noise
        tests = self._tests(state, self._bases)
        moments = np.zeros((noise.size + 1, MOST_REGIONS + 1))  # of each region, and last of the unsettled outcomes
        for start in range(0, int(noise.count), CHUNK):
            self._solver.context.deadline.check()
            outcomes, probabilities = noise.outcomes(start, start + CHUNK)
            found = self._settle(state, outcomes, tests)
            bins, unsettled = found % (MOST_REGIONS + 1), np.flatnonzero(found < 0)
            for moment, values in zip(moments, (*outcomes.T, 1.0)):
                moment += np.bincount(bins, probabilities * values, MOST_REGIONS + 1)
            self._solver.context.counts["pool"] += len(found) - len(unsettled)
            if len(unsettled):
                yield outcomes[unsettled], probabilities[unsettled]
        used = np.flatnonzero(moments[-1, :-1] > 0)
        self._bases = [self._bases[index] for index in used]
        if len(used):
            yield (moments[:-1, used] / moments[-1, used]).T, moments[-1, used]

    def _settle(self, state: Floats, outcomes: Floats, tests: list[Floats]) -> Ints:
        """The region of each outcome, or -1. New bases join the stored ones, and their regions join `tests`."""
        found = self._search(tests, outcomes)
        while self._has_regions and len(tests) < MOST_REGIONS and len(unsettled := np.flatnonzero(found < 0)):
            scouts = outcomes[unsettled[:: -(-len(unsettled) // SCOUTS)]]
            bases = self._new_bases(state, scouts)[: MOST_REGIONS - len(tests)]
            new_tests = self._tests(state, bases)
            settled = self._search(new_tests, outcomes[unsettled])
            if (settled < 0).all():
                break
            found[unsettled] = np.where(settled < 0, -1, settled + len(tests))
            self._bases += bases
            tests += new_tests
        return found

    def _new_bases(self, state: Floats, outcomes: Floats) -> list[regions.Basis]:
        solved, family = self._solve(state, outcomes, details=True), self._solver.family
        if not solved.feasible.any():
            return []
        outcomes, answer = outcomes[solved.feasible], family.shape.unpack(solved.details[solved.feasible])
        lanes = family.lanes(np.tile(state, (len(outcomes), 1)), self._stages.values(self._number, outcomes))
        bases = regions.optimal_bases(lanes, answer)
        return list({(basis.basic.tobytes(), basis.at_upper.tobytes()): basis for basis in bases}.values())

    def _tests(self, state: Floats, bases: list[regions.Basis]) -> list[Floats]:
        if not bases:
            return []
        probes = np.eye(self._node.noise.size + 1, self._node.noise.size)
        lanes = self._solver.family.lanes(np.tile(state, (len(probes), 1)), self._stages.values(self._number, probes))
        matrix, limits = regions.equations(lanes), regions.limits(lanes)
        return [regions.region(basis, matrix, *limits, self._box) for basis in bases]

    def _search(self, tests: list[Floats], outcomes: Floats) -> Ints:
        if not tests:
            return np.full(len(outcomes), -1)
        packed = np.zeros((MOST_REGIONS, power_above(max(8, *map(len, tests)), 2), outcomes.shape[1] + 1))
        for slot, region in zip(packed, tests):
            slot[: len(region)] = region
        lanes = np.zeros((outcomes.shape[1], CHUNK))
        lanes[:, : len(outcomes)] = outcomes.T
        found = self._solver.context.placement.call(settling_region, packed, np.array(len(tests), np.int32), lanes)
        return found[: len(outcomes)].astype(int)

    def _solve(self, state: Floats, outcomes: Floats, details: bool = False) -> Solved:
        return self._stages.bound(self._number, np.tile(state, (len(outcomes), 1)), outcomes, details)
