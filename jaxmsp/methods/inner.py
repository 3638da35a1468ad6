"""Upper bounds on the cost-to-go, built backward from points (Baucke, Downward and Zakeri, section 2.1)."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxmsp.errors import InputError
from jaxmsp.future.risk import Expectation, RiskMeasure, measures_by_node
from jaxmsp.methods.passes import Passes, Visit
from jaxmsp.model.order import backward_levels
from jaxmsp.model.problem import Node
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.ranges import state_box
from jaxmsp.policy.policy import Policy
from jaxmsp.stage.cases import Branches, Cases
from jaxmsp.stage.upper_stages import UpperStages

MOST_CORNERS = 1024


def inner_bound(
    policy: Policy, *, risk: RiskMeasure | Mapping[Any, RiskMeasure] | None = None, lipschitz: float | None = None
) -> float:
    """A proven bound on the optimum from the side that cuts cannot give: above a minimum, below a maximum.

    It takes one backward sweep over the states at which `policy` has its cuts. It is infinite if those states and the
    corners of the state box do not hold a feasible policy.
    """
    stages = policy._stages
    if stages.problem is not policy._problem:
        raise InputError('This policy was trained on a sample, so its states prove nothing. Train with samples="all".')
    inner = Inner(Passes(Cases(stages, averaged=False), measures_by_node(stages.problem, risk)), lipschitz)
    inner.check_lipschitz()
    inner.sweep([future.points.array for future in stages.futures])
    return stages.problem.sign * inner.at_root()


class Inner:
    def __init__(self, passes: Passes, lipschitz: float | None) -> None:
        if lipschitz is not None and not 0 < lipschitz < np.inf:
            raise InputError(f"The Lipschitz constant must be a positive number, not {lipschitz!r}.")
        self._passes, self._problem, self._lipschitz = passes, passes.stages.problem, lipschitz
        self._upper = UpperStages(passes.cases, lipschitz)
        self.hulls, self._checked = self._upper.hulls, [0] * len(self._problem.nodes)

    def lanes(self, visit: Visit, branches: Branches) -> Floats:
        """An upper bound on the value of each branch."""
        return self._upper.values(branches.cases, visit.states[branches.parents])

    def values(self, visit: Visit) -> Floats:
        """An upper bound on the cost-to-go at each entry, from the successors' hulls."""
        branches = self._passes.cases.branches(visit.nodes)
        return self._passes.average(visit, branches, self.lanes(visit, branches))

    def at_root(self) -> float:
        return float(self.values(self._passes.root)[0])

    def learn(self, visit: Visit, lasting: int = 0) -> None:
        """Add the visit's states to their hulls. The first `lasting` are never dropped."""
        for entry, (node, state, value) in enumerate(zip(visit.nodes, visit.states, self.values(visit))):
            if np.isfinite(value):
                self.hulls[node].add(state, value, entry < lasting)

    def sweep(self, states: list[Floats] | None = None) -> None:
        """Evaluate the corners of each node's state box, and these further `states`, from the last nodes back."""
        for level, is_cycle in backward_levels(self._problem):
            if is_cycle:
                self._cap(level)
            level = level[self._passes.cases.degrees[level] > 0]
            for _, own in self._passes.stages.by_ladder(level):
                points = [corners(self._problem.nodes[node]) for node in level[own]]
                more = [states[node] for node in level[own]] if states else []
                nodes = np.repeat(np.resize(level[own], len(points + more)), [len(part) for part in points + more])
                if len(nodes):
                    self.learn(Visit(nodes, np.concatenate(points + more)), lasting=len(nodes))

    def check_lipschitz(self) -> None:
        """Refuse a constant that a cut contradicts. A feasibility cut is a slope without limit."""
        if self._lipschitz is None:
            return
        for number, future in enumerate(self._passes.stages.futures):
            slopes = np.abs(future.rows.array[self._checked[number] :, : future.states])
            steepest, self._checked[number] = np.inf if future.origins else slopes.max(initial=0), len(future.rows)
            if steepest > self._lipschitz * (1 + 1e-9):
                raise InputError(
                    f"The Lipschitz constant {self._lipschitz:g} is too small, so it proves no bound: the cost-to-go "
                    f"of node {self._problem.nodes[number].name} has a cut of slope {steepest:.6g}. Give a larger "
                    "one, or none if the states are bounded."
                )

    def _cap(self, cycle: Ints) -> None:
        """Give the nodes of a cycle constants U that one more stage cannot exceed, which makes them upper bounds.

        With all hulls of the cycle at 0, the worst lane at the corners bounds one stage: U = worst + weights U.
        """
        worst = np.empty(len(cycle))
        boxes = [corners(self._problem.nodes[node]) for node in cycle]
        for node, points in zip(cycle, boxes):
            for point in points:
                self.hulls[node].add(point, 0.0, lasting=True)
        for entry, (node, points) in enumerate(zip(cycle, boxes)):
            visit = Visit(np.full(len(points), node), points)
            worst[entry] = self.values(visit).max() if len(points) else np.inf
            if not np.isfinite(worst[entry]):
                raise InputError(
                    f"An upper bound in a cycle needs bounded states, with every corner of their box feasible. Node "
                    f"{self._problem.nodes[node].name} lacks that. Bound them and add slack, or use SDDP."
                )
        for node, cap in zip(cycle, self._fixed_point(cycle, worst)):
            self.hulls[node].values[:] = cap

    def _fixed_point(self, cycle: Ints, worst: Floats) -> Floats:
        """A risk-averse node may move all its weight to its costliest successor, so those are found in turn."""
        weights, mass = self._problem.weights[cycle][:, cycle].tolil(), self._passes.cases.mass(cycle)
        averse = [i for i, node in enumerate(cycle) if not isinstance(self._passes.risk[node], Expectation)]
        successors, worst = [list(row) for row in weights.rows], np.maximum(worst, 0)
        for _ in range(len(cycle) + 100):
            with np.errstate(all="ignore"):
                caps = np.atleast_1d(
                    linalg.spsolve(sparse.eye_array(len(cycle), format="csc") - weights.tocsc(), worst)
                )
            reached = weights.tocsr() @ caps
            better = [i for i in averse if not mass[i] * caps[successors[i]].max() <= reached[i] * (1 + 1e-12)]
            if not np.isfinite(caps).all() or not better:
                break
            for i in better:
                weights.rows[i], weights.data[i] = [successors[i][caps[successors[i]].argmax()]], [mass[i]]
        if better or not np.isfinite(caps).all():
            raise InputError("Under this risk measure a cycle can repeat without a discount, so it has no upper bound.")
        return caps


def corners(node: Node) -> Floats:
    """The corners of the box of the node's outgoing state; none if it is unbounded or has too many."""
    lower, upper = state_box(node)
    if not np.isfinite([lower, upper]).all() or 2 ** int((upper > lower).sum()) > MOST_CORNERS:
        return np.empty((0, len(lower)))
    points = list(product(*(sorted({low, high}) for low, high in zip(lower, upper))))
    return np.array(points).reshape(len(points), len(lower))
