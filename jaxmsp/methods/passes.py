"""The steps that all cutting-plane passes are made of: solve what follows some states, and cut there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.errors import NoOptimumError
from jaxmsp.future.cuts import Cuts
from jaxmsp.future.risk import Expectation, RiskMeasure, risk_weights
from jaxmsp.methods.future_bound import refuse_if_beaten
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.stage.cases import Branches, Cases
from jaxmsp.stage.diagnosis import Dead, careful_lane, explain
from jaxmsp.stage.ladder import VALUES, Aim, Solved


class Visit(NamedTuple):
    """Outgoing states of nodes that share a ladder."""

    nodes: Ints
    states: Floats

    def distinct(self) -> tuple[Visit, Ints]:
        """The visit without repeats, and the place of each of its entries in that."""
        places: dict[tuple[int, bytes], int] = {}
        keys = zip(self.nodes.tolist(), map(np.ndarray.tobytes, self.states))
        inverse = np.array([places.setdefault(key, len(places)) for key in keys])
        if len(places) == len(inverse):
            return self, inverse
        return self.only(np.unique(inverse, return_index=True)[1]), inverse

    def only(self, entries: Any) -> Visit:
        return Visit(self.nodes[entries], self.states[entries])


class Lanes(NamedTuple):
    """Solved lanes that may lie on several ladders."""

    feasible: Bools
    bound: Floats
    slope: Floats
    cost: Floats
    future: Floats
    onward: list[tuple[Ints, Visit]]  # the lanes that something follows, with where they lead, by ladder


class Passes:
    def __init__(self, cases: Cases, risk: Sequence[RiskMeasure], future_bound: float | None = None) -> None:
        self.cases, self.stages, self.risk, self._future_bound = cases, cases.stages, risk, future_bound
        self._averse = np.array([not isinstance(measure, Expectation) for measure in risk])
        self.root = Visit(np.array([cases.root]), self.stages.problem.initial[None])

    def solve(self, cases: Ints, states: Floats, aim: Aim = VALUES) -> Lanes:
        return self.gathered(cases, states, self._by_ladder(cases, states, aim))

    def gathered(self, cases: Ints, states: Floats, parts: Iterator[tuple[Any, Solved]]) -> Lanes:
        count, everything = len(cases), np.arange(len(cases))
        lanes = Lanes(
            np.empty(count, bool), np.empty(count), np.empty(states.shape), np.empty(count), np.empty(count), []
        )
        for own, solved in parts:
            for whole, part in zip(lanes[:5], solved):
                whole[own] = part
            nodes = self.cases.nodes[cases[own]]
            going = np.flatnonzero(solved.feasible & (self.cases.degrees[nodes] > 0))
            if len(going):
                lanes.onward.append((everything[own][going], Visit(nodes[going], solved.outgoing[going])))
        return lanes

    def expand(self, visit: Visit, aim: Aim = VALUES) -> tuple[Branches, Lanes]:
        """Solve every case that can follow the visit."""
        branches = self.cases.branches(visit.nodes)
        lanes = self.solve(branches.cases, visit.states[branches.parents], aim)
        if self._future_bound is not None and not lanes.onward and lanes.feasible.all():
            self.check_future_bound(visit, self.average(visit, branches, lanes.cost))
        return branches, lanes

    def begin(self) -> tuple[Branches, Lanes, dict[str, float] | None]:
        """Expand the root, with the first stage's decision if it is not random. An infeasible lane ends the run."""
        branches, decision = self.cases.branches(self.root.nodes), None
        states = self.root.states[branches.parents]
        parts = list(self._by_ladder(branches.cases, states, Aim(details=len(states) == 1, deciding=True)))
        lanes = self.gathered(branches.cases, states, iter(parts))
        if not lanes.feasible.all():
            dead = self._dead(branches.cases[lanes.feasible.argmin()], states[0])
            raise NoOptimumError("infeasible", explain(self.stages, dead, "and no earlier decision avoids it"))
        if parts[0][1].details.size:
            node = self.cases.nodes[branches.cases[0]]
            values = self.stages.ladder(node).decisions(parts[0][1])[0] + 0.0  # adding 0 turns -0 into 0
            decision = dict(zip(self.stages.problem.nodes[node].program.variables, values.tolist()))
        return branches, lanes, decision

    def weights(self, visit: Visit, branches: Branches, costs: Floats) -> Floats:
        """The branches' weights, as each node's risk measure changes them for these costs."""
        averse = np.flatnonzero(self._averse[visit.nodes])
        weights = branches.weights.copy() if len(averse) else branches.weights
        for entry in averse:
            own = slice(*branches.starts[entry : entry + 2])
            if np.isfinite(costs[own]).all():
                weights[own] = risk_weights(self.risk[visit.nodes[entry]], costs[own], weights[own])
        return weights

    def average(self, visit: Visit, branches: Branches, costs: Floats) -> Floats:
        """The risk-adjusted mean of the costs that follow each entry of the visit."""
        return np.add.reduceat(self.weights(visit, branches, costs) * costs, branches.starts[:-1])

    def check_future_bound(self, visit: Visit, values: Floats) -> None:
        """Refuse the user's future bound if it lies above these values, which a policy achieves from the visit on."""
        if self._future_bound is not None:
            refuse_if_beaten(self.stages.problem, self._future_bound, self.stages.cost_unit, visit.nodes, values)

    def cut(self, visit: Visit, branches: Branches, lanes: Lanes) -> bool:
        """Give each visited node the cut that its successors' lanes make. Did any future change?"""
        bounds, starts = np.where(lanes.feasible, lanes.bound, -np.inf), branches.starts[:-1]
        weights = self.weights(visit, branches, bounds)
        heights = np.add.reduceat(weights * bounds, starts)
        slopes = np.add.reduceat(weights[:, None] * lanes.slope, starts)
        changed = False
        for entry, (node, state) in enumerate(zip(visit.nodes.tolist(), visit.states)):
            future, own = self.stages.futures[node], slice(starts[entry], branches.starts[entry + 1])
            version = future.version
            if heights[entry] == -np.inf:
                violations = np.where(lanes.feasible[own], 0, lanes.bound[own])
                if violations.max() > 0:
                    worst = own.start + violations.argmax()
                    self._exclude(future, state, branches.cases[worst], (lanes.bound[worst], lanes.slope[worst]))
            elif future.parts:
                future.add(state, bounds[own], lanes.slope[own], weights[own])
            else:
                future.add(state, heights[entry : entry + 1], slopes[entry : entry + 1])
            changed |= future.version != version
        return changed

    def _exclude(self, future: Cuts, state: Floats, case: int, summed: tuple[float, Floats]) -> None:
        """Cut off a state that makes `case` infeasible: conflict by conflict, or failing that by their sum."""
        dead = self._dead(case, state)
        for violation, slope in careful_lane(self.stages, dead).feasibility_cuts() or [summed]:
            future.exclude(state, violation, slope, dead)

    def _by_ladder(self, cases: Ints, states: Floats, aim: Aim) -> Iterator[tuple[Any, Solved]]:
        for ladder, own in self.stages.by_ladder(self.cases.nodes[cases]):
            yield own, self.cases.solve(ladder, cases[own], states[own], aim)

    def _dead(self, case: int, state: Floats) -> Dead:
        return Dead(self.cases.nodes[case], state, self.cases.outcome(case))
