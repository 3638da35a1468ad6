"""One replication of stochastic decomposition: its observations, duals, cuts and incumbent.

Equation numbers are those of Zhou (2012).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxmsp.methods.two_stage import TwoStage
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stage.dual_table import DualTable
from jaxmsp.stage.proximal import Step, cut_rows

REALISED = 0.2  # q: the share of its predicted decrease that a candidate must keep to become the incumbent
LEAST_WEIGHT, MOST_WEIGHT = 1.0, 2.0**20  # of the proximal term, scaled
SHRINK, GROW = 0.5, 1.05  # failures are common, and doubling after each would freeze the incumbent far too early
RECENCY = 4  # the n-th incumbent weighs about n^3 in the mean


class Point(NamedTuple):
    """A first-stage decision."""

    state: Floats
    cost: float  # of the first stage alone

    @staticmethod
    def of(step: Step, lane: int) -> Point:
        return Point(step.outgoing[lane], float(step.cost[lane]))


class Run:
    """A cut is an affine function of the state: its value at 0, then its slope. The incumbent's comes first."""

    candidate: Point
    incumbent: Point

    def __init__(self, stages: TwoStage, floor: float) -> None:
        self.stages, self.floor, self.table = stages, floor, DualTable(stages.program)
        self.cuts = np.append(floor, np.zeros(stages.states))[None]
        self.anchors = np.zeros((1, stages.states))  # the state at which each cut was made
        self.multipliers = np.ones(1)  # of the cuts, in the last master problem
        self.feasibility = np.empty((0, 1 + stages.states))  # affine functions that must be at most 0
        self.weight = LEAST_WEIGHT
        self.predicted = 0.0  # the candidate's value less the incumbent's, before the last observation
        self.decision, self.averaged = np.zeros(stages.states), 0  # the state to report: a mean of so many incumbents

    def value(self, point: Point) -> float:
        """f_k: the first stage's cost plus the highest cut."""
        return point.cost + float((self.cuts @ np.append(1, point.state)).max())

    def cuts_at(self, states: Floats, counts: Ints) -> Floats:
        """(10): at each state, the mean of the observations' best bounds, with each counted so many times.

        `counts` is (observations,), or (samples, observations) for cuts of the shape (states, samples, 1 + state).
        """
        observations = np.flatnonzero(np.atleast_2d(counts).any(axis=0))
        shares = self.stages.second_weight * counts[..., observations] / counts.sum(axis=-1, keepdims=True)
        pieces = (self.table.pieces(winners, observations) for winners in self.table.argmax(states, observations))
        return np.array([np.concatenate([shares @ a[:, None], shares @ slopes], axis=-1) for a, slopes in pieces])

    def update_cuts(self, counts: Ints) -> None:
        """Algorithm 2, steps 2 to 5: cut at the candidate, renew the incumbent's cut, and rescale the others."""
        k, states = self.table.counts.sum(), np.array([self.incumbent.state, self.candidate.state])
        by_use = 1 + np.argsort(self.multipliers[1:], kind="stable")
        kept = np.sort(by_use[max(len(by_use) + 2 - self.stages.most_cuts, 0) :])
        old = (k - 1) / k * self.cuts[kept]  # (13): the newest observation counts as the floor
        old[:, 0] += self.floor / k
        new = self.cuts_at(states, counts)
        self.cuts, self.anchors = (
            np.vstack([new[0], old, new[1]]),
            np.vstack([states[0], self.anchors[kept], states[1]]),
        )

    def test_incumbent(self) -> None:
        """(8), and the weight's update of section 4.3: steps grow after a success and shrink after a failure."""
        if self.value(self.candidate) - self.value(self.incumbent) < REALISED * self.predicted:
            self.incumbent, self.weight = self.candidate, max(SHRINK * self.weight, LEAST_WEIGHT)
            self.cuts[[0, -1]], self.anchors[[0, -1]] = self.cuts[[-1, 0]], self.anchors[[-1, 0]]
        else:
            self.weight = min(GROW * self.weight, MOST_WEIGHT)

    def update_decision(self, resampled: bool) -> None:
        """Re-sampled cuts make the incumbent wander about the optimum, so the recent ones are averaged."""
        self.averaged = self.averaged + 1 if resampled else 1
        share = RECENCY / (self.averaged + RECENCY - 1)
        self.decision = (1 - share) * self.decision + share * self.incumbent.state

    def master_rows(self, cuts: Floats) -> Floats:
        """These cuts, then the feasibility cuts, as the master problem takes them."""
        both = np.vstack([cuts, self.feasibility])
        rows = cut_rows(both[:, 0], both[:, 1:])
        rows[len(cuts) :, -2] = 0
        return rows

    def propose(self, step: Step, lane: int) -> None:
        """Take the solution of the master problem (9) as the next candidate."""
        self.candidate, self.multipliers = Point.of(step, lane), step.multipliers[lane][: len(self.cuts)]
        self.predicted = min(self.value(self.candidate) - self.value(self.incumbent), 0.0)

    def restart(self, step: Step, lane: int) -> None:
        """Make the master problem's solution the incumbent too, where there is none or it has proved infeasible."""
        self.incumbent = Point.of(step, lane)
        self.propose(step, lane)

    def exclude(self, state: Floats, violation: float, slope: Floats) -> None:
        self.feasibility = np.vstack([self.feasibility, np.append(violation - slope @ state, slope)])
        self.averaged = 0  # the incumbents in the mean need not meet this cut

    def memory(self) -> dict[str, Any]:
        points = np.array([np.append(point.cost, point.state) for point in (self.candidate, self.incumbent)])
        return self.table.arrays() | {name: getattr(self, name) for name in _SAVED} | {"points": points}

    def resume(self, memory: dict[str, Any]) -> None:
        self.table.restore(memory)
        self.candidate, self.incumbent = (Point(point[1:], float(point[0])) for point in memory["points"])
        for name in _SAVED:
            setattr(self, name, memory[name])


_SAVED = ("cuts", "anchors", "multipliers", "feasibility", "weight", "predicted", "decision", "averaged")
