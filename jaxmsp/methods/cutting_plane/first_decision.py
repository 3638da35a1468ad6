"""A first decision that moves in short steps, for models that invest before many stages of uncertain operation.

The minimiser of the cuts jumps between far corners, where cuts teach little. So each pass starts at the decision that
is nearest to the best one so far, among those that the cuts promise to be clearly better: the level method. With
sampled passes no decision's cost is known, so its value under the present cuts stands in for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import unchecked_interior_optimum
from jaxmsp.methods.cutting_plane.level_set import LevelSet
from jaxmsp.model.capacities import capacities
from jaxmsp.model.extensive import extensive_form
from jaxmsp.model.program import Floats
from jaxmsp.passes.mean_data import at_mean
from jaxmsp.passes.passes import Passes
from jaxmsp_kernels.core.tolerances import KINK_DISTANCE, NO_PROGRESS

LEAST_GAIN = 0.1  # the share of the gap between the incumbent and the bound that a step aims to gain
AS_PROMISED = 0.9  # after a step that keeps this share of its promise, the next aims twice as far
RESERVE = 0.1  # the share of that gap that a step spends on keeping inside the feasibility cuts
FIRST_RESERVE = 0.05  # the same as a share of the cost, while no decision has passed
MOST_RIVALS = 50  # earlier decisions that may become the incumbent again, when new cuts raise its value
LARGEST_PLAN = 300_000  # entries of the LP with the mean data; a larger one costs more than the passes that it saves


class FirstDecision:
    """Holds the first node's outgoing state at the incumbent, or at a candidate. Every pass then starts from there."""

    def __init__(self, passes: Passes) -> None:
        stages, problem = passes.stages, passes.stages.problem
        (number,) = problem.first_nodes
        self._stages, self._number, self._cuts = stages, number, stages.costs_to_go[number]
        node, family = problem.nodes[number], stages.solver(number).family
        self._outgoing, self._capacities = node.program.outgoing, capacities(problem)
        self._set = LevelSet(node, problem.initial, self._cuts, family.scaling.columns[family.column_of])
        self._tried = np.empty((0, len(node.program.variables)))  # those that no feasibility cut has excluded
        self._latest: Floats | None = None
        self._held: Floats | None = None  # the last decision that passes could start from
        self._gain = LEAST_GAIN
        self._known_feasibility_cuts = np.zeros(len(problem.nodes), int)
        self.incumbent: Floats | None = None

    @property
    def is_least(self) -> bool:
        """Whether the cuts promise nothing better than the decision that is held."""
        if self.incumbent is None:
            return True
        value = self._value(self.incumbent)
        return value - self._least()[1] <= NO_PROGRESS * abs(value)

    @contextmanager
    def released(self) -> Iterator[None]:
        """In the block the first stage is free, so its LP gives a bound."""
        box, self._cuts.box = self._cuts.box, None
        try:
            yield
        finally:
            self._cuts.box = box

    @contextmanager
    def candidate(self) -> Iterator[None]:
        """In the block a new decision is held, for a pass. After that it competes with the earlier ones.

        The first is the plan for the mean data. Where a step fails, the minimiser of the cuts takes its place.
        """
        proposal = self._mean_plan() if self._latest is None else self._step(self._latest)
        settled = None if proposal is None else self._settled(proposal)
        self._latest = self._least()[0] if settled is None else settled
        promised = self._gain_of_latest()
        self._hold(self._latest)
        yield
        is_as_promised = self._gain_of_latest() > AS_PROMISED * promised > 0
        self._gain = min(2 * self._gain, 1.0) if is_as_promised else LEAST_GAIN
        self._admit_latest()

    def offer(self, decision: Floats) -> None:
        """Let a decision of an earlier run compete, if it is still feasible."""
        if decision.shape == self._tried.shape[1:]:
            self._latest = self._settled(decision)
            self._admit_latest()

    def hold_incumbent(self) -> None:
        """Choose it anew after cuts have been added. Without one, the first stage is free."""
        self._lift_feasibility_cuts()
        self._tried = self._tried[np.argsort(self._set.values(self._tried), kind="stable")[:MOST_RIVALS]]
        self.incumbent = None
        while len(self._tried) and self.incumbent is None:
            self._hold(self._tried[0])
            if self._stages.decide_start().feasible[0]:
                self.incumbent = self._tried[0]
            else:
                self._tried = self._tried[1:]
        self._hold(self.incumbent)

    def stands(self) -> bool:
        """Whether the feasibility cuts still allow the decision that is held."""
        self._lift_feasibility_cuts()
        return bool(self._stages.decide_start().feasible[0])

    def retreat(self, share: float) -> None:
        """Replace an excluded incumbent by the nearest decision that spends this share of its cost on a reserve.

        Its rivals go too: they are cheaper only for lying as close to the edge.
        """
        if self.incumbent is not None:
            proposal = self._nearest(self.incumbent, np.inf, share * abs(self._value(self.incumbent)))
            if proposal is not None and (settled := self._settled(proposal)) is not None:
                self._latest, self._tried = settled, settled[None]
        self.hold_incumbent()

    def _hold(self, decision: Floats | None) -> None:
        self._held = self._held if decision is None else decision
        self._cuts.box = None if decision is None else (decision[self._outgoing], decision[self._outgoing])

    def _admit_latest(self) -> None:
        if self._latest is not None:
            self._tried = np.vstack([self._latest, self._tried])
        self.hold_incumbent()

    def _value(self, decision: Floats) -> float:
        return float(self._set.values(decision[None])[0])

    def _gain_of_latest(self) -> float:
        """Over the incumbent, by the present cuts."""
        if self.incumbent is None or self._latest is None:
            return 0.0
        return self._value(self.incumbent) - self._value(self._latest)

    def _step(self, latest: Floats) -> Floats | None:
        """Until a decision has passed, a step only seeks the nearest one that might."""
        lowest = self._least()[1]
        if lowest == -np.inf:
            return None
        if self.incumbent is None:
            centre, level, reserve = latest, np.inf, FIRST_RESERVE * abs(self._value(latest))
        else:
            centre, gap = self.incumbent, self._value(self.incumbent) - lowest
            level, reserve = lowest + (1 - self._gain) * gap, RESERVE * gap
        return self._nearest(centre, level, reserve)

    def _nearest(self, centre: Floats, level: float, reserve: float) -> Floats | None:
        with_reserve = self._set.nearest(centre, level, reserve)
        return self._set.nearest(centre, level, 0.0) if with_reserve is None else with_reserve

    def _least(self) -> tuple[Floats | None, float]:
        """The minimiser of the cuts, and the bound that it gives."""
        with self.released():
            solved = self._stages.decide_start(details=True)
        if not solved.feasible[0]:
            return None, -np.inf
        return self._stages.solver(self._number).decisions(solved)[0], float(solved.bound[0])

    def _settled(self, proposal: Floats) -> Floats | None:
        """The stage's best decision with a state next to this one's, since a proposal meets its rows only nearly."""
        state, room = proposal[self._outgoing], KINK_DISTANCE * self._set.sizes_of_states(proposal)
        solved = self._stages.decide_start(details=True, box=(state - room, state + room))
        return self._stages.solver(self._number).decisions(solved)[0] if solved.feasible[0] else None

    def _mean_plan(self) -> Floats | None:
        """It is only a start, so an interior point will do, and needs no certificate."""
        problem = self._stages.problem
        try:
            mean = at_mean(problem)
            if sum(len(node.program.recourse.rows) for node in mean.nodes) > LARGEST_PLAN or mean.is_quadratic:
                return None
            form = extensive_form(mean)
        except InputError:  # the nodes of a stage differ, so it has no mean
            return None
        with self._stages.context.deadline.polled() as check:
            lp = LP(form.cost, form.lower, form.upper, form.matrix.tocsr(), form.row_lower, form.row_upper)
            plan = unchecked_interior_optimum(lp, check)
        self._stages.context.counts["highs"] += 1
        assert form.first_stage is not None
        return None if plan is None else plan[list(form.first_stage.values())]

    def _lift_feasibility_cuts(self) -> None:
        """A later node's cut in capacities alone holds at the first node. Passed back stage by stage, it would arrive
        only summed with all others."""
        nodes, known = self._stages.problem.nodes, self._known_feasibility_cuts
        places = {name: place for place, name in enumerate(nodes[self._number].program.states)}
        for number, cuts in enumerate(self._stages.costs_to_go):
            if number == self._number or len(cuts.origins) == known[number] or self._held is None:
                continue
            names, state = np.array(nodes[number].program.states), self._held[self._outgoing]
            for cut, origin in list(zip(cuts.feasibility_cuts(), cuts.origins.values()))[known[number] :]:
                used = np.flatnonzero(cut[1:])
                if self._capacities.issuperset(names[used]):
                    slope = np.zeros(len(places))
                    slope[[places[name] for name in names[used]]] = cut[1 + used]
                    if (violation := cut[0] + slope @ state) > 0:
                        self._cuts.exclude(state, violation, slope, origin)
            known[number] = len(cuts.origins)
