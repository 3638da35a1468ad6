"""One replication of stochastic decomposition: its observations, duals, cuts and incumbent.

Equation numbers are those of Zhou (2012).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.cost_to_go.affine import heights_at
from jaxmsp.methods.sequential.incumbent import Decision, incumbent_test, objective_size
from jaxmsp.methods.sequential.two_stage import TwoStage
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stages.duals.table import DualTable
from jaxmsp.stages.proximal.solver import ProximalStep, cut_rows
from jaxmsp.stages.proximal.term import ProximalTerm

RECENCY = 4  # the n-th incumbent weighs about n^3 in the mean


class Run:
    """A cut is an affine function of the state: its value at 0, then its slope. The incumbent's comes first."""

    def __init__(self, stages: TwoStage, lower_bound: float) -> None:
        self.stages, self.lower_bound, self.table = stages, lower_bound, DualTable(stages.program)
        self.cuts = np.append(lower_bound, np.zeros(stages.states))[None]
        self.anchors = np.zeros((1, stages.states))  # the state at which each cut was made
        self.multipliers = np.ones(1)  # of the cuts, in the last master problem
        self.feasibility = np.empty((0, 1 + stages.states))  # affine functions that must be at most 0
        self.weight = 1.0  # of the proximal term
        self.candidate = self.incumbent = Decision(np.zeros(stages.states), 0.0)  # until the first `restart`
        self.term = self.proximal_term()  # of the master problem that gave the candidate
        self.predicted = 0.0  # the candidate's value less the incumbent's, before the last observation
        self.decision, self.averaged = np.zeros(stages.states), 0  # the state to report: a mean of so many incumbents

    def value(self, point: Decision) -> float:
        """f_k: the first stage's cost plus the highest cut."""
        return point.cost + float(heights_at(self.cuts, point.state).max())

    def proximal_term(self) -> ProximalTerm:
        state, cost = self.incumbent
        size = objective_size(cost, float(heights_at(self.cuts, state).max()), self.lower_bound)
        return ProximalTerm.around(state, self.weight, size, state[None], self.cuts[:, 1:], self.stages.family)

    def cuts_at(self, states: Floats, counts: Ints) -> Floats:
        """(10): at each state, the mean of the observations' best bounds, with each counted so many times.

        `counts` is (observations,), or (samples, observations) for cuts of the shape (states, samples, 1 + state).
        """
        observations = np.flatnonzero(np.atleast_2d(counts).any(axis=0))
        shares = self.stages.second_weight * counts[..., observations] / counts.sum(axis=-1, keepdims=True)
        winners = self.table.argmax(states, observations)
        return np.array([shares @ self.table.minorants(each, observations) for each in winners])

    def update_cuts(self, newest: int, counts: Ints) -> None:
        """Algorithm 2, steps 2 to 5: cut at the candidate, renew the incumbent's cut, and rescale the others."""
        k, states = self.table.counts.sum(), np.array([self.incumbent.state, self.candidate.state])
        by_use = 1 + np.argsort(self.multipliers[1:], kind="stable")
        kept = np.sort(by_use[max(len(by_use) + 2 - self.stages.most_cuts, 0) :])
        old = (k - 1) / k * self.cuts[kept] + self._stand_ins(newest, self.anchors[kept]) / k  # (13)
        new = self.cuts_at(states, counts)
        self.cuts = np.vstack([new[0], old, new[1]])
        self.anchors = np.vstack([states[0], self.anchors[kept], states[1]])

    def test_incumbent(self) -> None:
        """Step 3 of Algorithm 1."""
        found = self.value(self.incumbent) - self.value(self.candidate)
        passed, self.weight = incumbent_test(self.term, self.candidate, -self.predicted, found)
        if passed:
            self.incumbent = self.candidate
            self.cuts[[0, -1]], self.anchors[[0, -1]] = self.cuts[[-1, 0]], self.anchors[[-1, 0]]

    def update_decision(self, resampled: bool) -> None:
        """Re-sampled cuts make the incumbent wander about the optimum, so the recent ones are averaged."""
        self.averaged = self.averaged + 1 if resampled else 1
        share = RECENCY / (self.averaged + RECENCY - 1)
        self.decision = (1 - share) * self.decision + share * self.incumbent.state

    def master_rows(self, cuts: Floats) -> Floats:
        """These cuts, then the feasibility cuts, as the master problem takes them."""
        return cut_rows(cuts, self.feasibility)

    def propose(self, step: ProximalStep, lane: int) -> None:
        """Take the solution of the master problem (9) as the next candidate."""
        self.candidate = Decision(step.outgoing[lane], float(step.cost[lane]))
        self.multipliers, self.term = step.multipliers[lane][: len(self.cuts)], self.proximal_term()
        self.predicted = min(self.value(self.candidate) - self.value(self.incumbent), 0.0)

    def restart(self, step: ProximalStep, lane: int) -> None:
        """Make the master problem's solution the incumbent too, where there is none or it has proved infeasible."""
        self.incumbent = Decision(step.outgoing[lane], float(step.cost[lane]))
        self.decision = self.incumbent.state
        self.propose(step, lane)

    def exclude(self, state: Floats, violation: float, slope: Floats) -> None:
        self.feasibility = np.vstack([self.feasibility, np.append(violation - slope @ state, slope)])
        self.decision, self.averaged = self.incumbent.state, 0  # earlier incumbents need not meet this cut

    def memory(self) -> dict[str, Any]:
        points = np.array([np.append(point.cost, point.state) for point in (self.candidate, self.incumbent)])
        own = {name: getattr(self, name) for name in _SAVED}
        return self.table.arrays() | own | {"points": points, "relative_weight": self.weight}

    def resume(self, memory: dict[str, Any]) -> None:
        self.table.restore(memory)
        self.candidate, self.incumbent = (Decision(point[1:], float(point[0])) for point in memory["points"])
        for name in _SAVED:
            setattr(self, name, memory[name])
        self.weight = float(memory.get("relative_weight", 1.0))  # a file without it has a weight in scaled units
        self.term = self.proximal_term()

    def _stand_ins(self, observation: int, anchors: Floats) -> Floats:
        """For each old cut, a minorant of the cost of an observation that it lacks.

        The paper takes the lower bound. One that is further off than the costs are large would wipe the cut out, so
        it is then mixed with the observation's best minorant at the cut's anchor.
        """
        winners = self.table.argmax(anchors, np.array([observation]))[:, 0]
        affine = self.stages.second_weight * self.table.minorants(winners, np.full(len(anchors), observation))
        heights = affine[:, 0] + (affine[:, 1:] * anchors).sum(axis=1)
        above, size = heights - self.lower_bound, np.abs(heights) + abs(self.incumbent.cost)
        on_lower_bound = np.divide(size, above, out=np.ones(len(anchors)), where=above > size)
        mixed = (1 - on_lower_bound[:, None]) * affine
        mixed[:, 0] += on_lower_bound * self.lower_bound
        return mixed


_SAVED = ("cuts", "anchors", "multipliers", "feasibility", "predicted", "decision", "averaged")
