"""Upper bounds on the cost-to-go, built backward from points (Baucke, Downward and Zakeri, section 2.1)."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxmsp.cost_to_go.hull import Hull, UpperFunctions
from jaxmsp.cost_to_go.risk import Expectation, Risk, RiskMeasure, measures_by_node
from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.model.order import backward_order
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.ranges import Box, state_box
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.policy.files import fingerprint
from jaxmsp.policy.policy import Policy
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.upper_stages import UpperStages
from jaxmsp.stages.working_boxes import working_boxes
from jaxmsp_kernels.core.tolerances import NOISE, SOLVER_TOLERANCE
from jaxmsp_kernels.passes.steps import Branches

MOST_CORNERS = 1024
MOST_OUTCOMES = 10**7  # of a node; a sweep holds them all at once
PATIENCE = 3  # passes in a row that must leave the boxes before those widen; a first cut may send one pass far astray


def inner_bound(policy: Policy, *, risk: Risk | None = None, lipschitz: float | None = None) -> float:
    """A proven bound on the optimum from the side that cuts cannot give: above a minimum, below a maximum.

    Args:
        policy: The bound takes one backward sweep over the states at which this policy has its cuts.
        risk: By default the measure that it was trained with.
        lipschitz: A limit on the slope of every cost-to-go in each state. Bounded states need none.

    Returns:
        The bound. It is infinite if those states and the corners of the state box do not hold a feasible policy.

    Raises:
        InputError: The policy was trained on a sample, a node has too many outcomes, the risk measure is not known,
            or a cut contradicts `lipschitz`.
    """
    stages, problem = policy._stages, policy._problem
    problem.require_convex("upper_bound", "See result.gap_estimate.")
    if stages.problem is not problem:
        raise InputError('This policy was trained on a sample, so its states prove nothing. Train with samples="all".')
    for node, depth in zip(problem.nodes, problem.depths):
        if depth >= 0 and node.noise.count > MOST_OUTCOMES:
            raise InputError(
                f"A proven bound needs every outcome, and node {node.name} has a continuous distribution or more than "
                f"{MOST_OUTCOMES:,} outcomes. A sample proves nothing; policy.estimate gives a statistical bound."
            )
    measures = _trained_measures(policy) if risk is None else measures_by_node(problem, risk)
    inner = Inner(Passes(Cases(stages, averaged=False), measures), lipschitz)
    inner.check_lipschitz()
    inner.sweep([cost_to_go.points.array for cost_to_go in stages.costs_to_go])
    return problem.sign * inner.at_root()


def _trained_measures(policy: Policy) -> Sequence[RiskMeasure]:
    origin, means = policy._origin, measures_by_node(policy._problem, None)
    if origin is None:
        message = "These cuts do not say which risk measure made them, so the bound is of the mean. Give risk=."
        warnings.warn(message, JaxmspWarning, stacklevel=3)
        return means
    if origin.risk is not None:
        return origin.risk
    if origin.data() == fingerprint.of_data(policy._problem, means, None):
        return means
    raise InputError(
        "The policy's file does not hold the risk measure that it was trained with: that was a function of your own, "
        "or an earlier release saved it. Give it as risk=, which is Expectation() for the mean."
    )


class Inner:
    """Every point's value is at least what one stage under the successors' hulls costs from there. Hulls only improve,
    so that stays true, and a policy that decides by the hulls costs no more than they say."""

    def __init__(self, passes: Passes, lipschitz: float | None) -> None:
        if lipschitz is not None and not 0 < lipschitz < np.inf:
            raise InputError(f"The Lipschitz constant must be a positive number, not {lipschitz!r}.")
        self._passes, self._problem, self._lipschitz = passes, passes.stages.problem, lipschitz
        hulls = [Hull(len(node.program.states)) for node in self._problem.nodes]
        self._upper = UpperStages(passes.stages, hulls, lipschitz)
        self.hulls, self._checked = self._upper.hulls, [0] * len(hulls)
        self._sizes = dict(self._upper.sizes)
        self._boxes = working_boxes(self._problem, self._sizes)
        self._escapes: list[TrialPoints] = []  # states outside their boxes that got no value
        self._passes_with_escapes = 0

    def functions(self) -> UpperFunctions:
        return UpperFunctions([hull.whole() for hull in self.hulls], self._lipschitz)

    def lanes(self, trial: TrialPoints, branches: Branches) -> Floats:
        """An upper bound on the value of each branch."""
        cases, states = self._passes.cases, trial.states[branches.parents]
        nodes, values = cases.nodes[branches.cases], np.empty(len(states))
        bunched = np.isin(nodes, list(cases.bunchings))
        if bunched.any():
            means = self._passes.bound(branches.cases[bunched], states[bunched])
            values[bunched] = np.where(means.feasible, means.cost, np.inf)
        listed = np.flatnonzero(~bunched)
        for _, own in self._passes.stages.by_solver(nodes[listed]):
            outcomes = [cases.outcome(case) for case in branches.cases[listed[own]]]
            values[listed[own]] = self._upper.solve(nodes[listed[own]], states[listed[own]], outcomes).values
        return values

    def values(self, trial: TrialPoints) -> Floats:
        """An upper bound on the cost-to-go at each entry, from the successors' hulls."""
        branches = self._passes.cases.branches(trial.nodes)
        return self._passes.weighing.average(trial, branches, self.lanes(trial, branches))

    def at_root(self) -> float:
        return float(self.values(self._passes.root)[0])

    def learn(self, trial: TrialPoints) -> None:
        """Add states that a pass has reached to their hulls."""
        self._upper.scale_for(trial.nodes[0], trial.states)
        for entry in np.flatnonzero(np.isinf(self._add(trial, lasting=False))):
            (lower, upper), state = self._boxes[trial.nodes[entry]], trial.states[entry]
            if ((state < lower) | (state > upper)).any():
                self._escapes.append(trial.only([entry]))

    def widen(self) -> None:
        """After a pass: if states keep leaving their boxes and get no value there, evaluate boxes that hold them."""
        escapes, self._escapes = self._escapes, []
        self._passes_with_escapes = self._passes_with_escapes + 1 if escapes else 0
        if self._passes_with_escapes == PATIENCE:
            self._passes_with_escapes = 0
            if self._cover(escapes):
                self.sweep()

    def sweep(self, states: list[Floats] | None = None) -> None:
        """Evaluate the corners of each node's box, and these further `states`, from the last nodes back."""
        for numbers, is_cycle in backward_order(self._problem):
            if is_cycle:
                self._cap(numbers)
            numbers = numbers[self._passes.cases.degrees[numbers] > 0]
            for _, own in self._passes.stages.by_solver(numbers):
                points = [self._first_points(node) for node in numbers[own]]
                more = [states[node] for node in numbers[own]] if states else []
                if any(map(len, more)):
                    self._upper.scale_for(numbers[own][0], np.concatenate(more))
                nodes = np.repeat(np.resize(numbers[own], len(points + more)), [len(part) for part in points + more])
                if len(nodes):
                    self._add(TrialPoints(nodes, np.concatenate(points + more)), lasting=True)

    def check_lipschitz(self) -> None:
        """Refuse a constant that a cut contradicts. A feasibility cut contradicts every one."""
        if self._lipschitz is None:
            return
        for number, cost_to_go in enumerate(self._passes.stages.costs_to_go):
            if cost_to_go.origins:
                raise InputError(
                    f"No Lipschitz constant holds for this model: some states of node "
                    f"{self._problem.nodes[number].name} leave a later node infeasible, so its cost-to-go is infinite "
                    "there. Give none, or add slack with a penalty so that every state is feasible."
                )
            slopes = np.abs(cost_to_go.rows.array[self._checked[number] :, : cost_to_go.states])
            steepest, self._checked[number] = slopes.max(initial=0), len(cost_to_go.rows)
            if steepest > self._lipschitz * (1 + SOLVER_TOLERANCE):
                raise InputError(
                    f"The Lipschitz constant {self._lipschitz:g} is too small, so it proves no bound: the cost-to-go "
                    f"of node {self._problem.nodes[number].name} has a cut of slope {steepest:.6g}. Give a larger "
                    "one, or none if the states are bounded."
                )

    def _add(self, trial: TrialPoints, lasting: bool) -> Floats:
        """Add the trial states that have a finite value to their hulls, and return the values."""
        values = self.values(trial)
        for node, state, value in zip(trial.nodes, trial.states, values):
            if np.isfinite(value):
                self.hulls[node].add(state, value, lasting)
        return values

    def _first_points(self, node: int) -> Floats:
        """The corners of the node's box. A Lipschitz constant spares those of an unbounded state."""
        points = corners(self._boxes[node])
        if self._lipschitz is not None and not np.isfinite(state_box(self._problem.nodes[node])).all():
            return points[:0]
        return points

    def _cover(self, escapes: list[TrialPoints]) -> bool:
        """Make the boxes wide enough for these states. Did any box change?"""
        for trial in escapes:
            for name, value in zip(self._problem.nodes[trial.nodes[0]].program.states, trial.states[0]):
                self._sizes[name] = max(self._sizes[name], abs(value))
        before, self._boxes = self._boxes, working_boxes(self._problem, self._sizes)
        return any(not np.array_equal(box, self._boxes[node]) for node, box in before.items())

    def _cap(self, cycle: Ints) -> None:
        """Give the nodes of a cycle constants U that one more stage cannot exceed, which makes them upper bounds.

        With all hulls of the cycle at 0, the worst lane at the corners bounds one stage: U = worst + weights U.
        """
        worst, kept = np.empty(len(cycle)), [self.hulls[node] for node in cycle]
        boxes = [corners(self._boxes[node]) for node in cycle]
        for node, points in zip(cycle, boxes):
            self.hulls[node] = Hull.of(np.column_stack([np.zeros(len(points)), points]))
        try:
            for entry, (node, points) in enumerate(zip(cycle, boxes)):
                trial = TrialPoints(np.full(len(points), node), points)
                worst[entry] = self.values(trial).max() if len(points) else np.inf
        finally:  # the hulls at 0 bound nothing, so a run that is cut short must not keep them
            for node, hull in zip(cycle, kept):
                self.hulls[node] = hull
        if np.isfinite(worst).all():
            for hull, points, cap in zip(kept, boxes, self._fixed_point(cycle, worst)):
                for point in points:
                    hull.add(point, cap, lasting=True)
        elif not all(map(len, kept)):
            raise InputError(
                f"An upper bound in a cycle needs bounded states, with every corner of their box feasible. Node "
                f"{self._problem.nodes[cycle[worst.argmax()]].name} lacks that. Bound them and add slack, or use SDDP."
            )

    def _fixed_point(self, cycle: Ints, worst: Floats) -> Floats:
        """A risk-averse node may move all its weight to its costliest successor, so those are found in turn."""
        weights, mass = self._problem.weights[cycle][:, cycle].tolil(), self._passes.cases.choices.mass[cycle]
        averse = [i for i, node in enumerate(cycle) if not isinstance(self._passes.risk[node], Expectation)]
        successors, worst = [list(row) for row in weights.rows], np.maximum(worst, 0)
        for _ in range(len(cycle) + 100):
            with np.errstate(all="ignore"):
                caps = np.atleast_1d(
                    linalg.spsolve(sparse.eye_array(len(cycle), format="csc") - weights.tocsc(), worst)
                )
            reached = weights.tocsr() @ caps
            better = [i for i in averse if not mass[i] * caps[successors[i]].max() <= reached[i] * (1 + NOISE)]
            if not np.isfinite(caps).all() or not better:
                break
            for i in better:
                weights.rows[i], weights.data[i] = [successors[i][caps[successors[i]].argmax()]], [mass[i]]
        if better or not np.isfinite(caps).all():
            raise InputError("Under this risk measure a cycle can repeat without a discount, so it has no upper bound.")
        return caps


def corners(box: Box) -> Floats:
    """The corners of a box; none if it has too many."""
    lower, upper = box
    if 2 ** int((upper > lower).sum()) > MOST_CORNERS:
        return np.empty((0, len(lower)))
    points = list(product(*(sorted({low, high}) for low, high in zip(lower, upper))))
    return np.array(points).reshape(len(points), len(lower))
