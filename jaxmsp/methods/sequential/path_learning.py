"""What SDLP and MSD share: one observed path in each iteration, and proximal steps along it."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from graphlib import TopologicalSorter
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmsp.cost_to_go.affine import heights_at
from jaxmsp.cost_to_go.minorants import Minorants
from jaxmsp.errors import InputError, JaxmspError, NoOptimumError
from jaxmsp.methods.sequential.doubling import DoublingRule
from jaxmsp.methods.sequential.incumbent import Decision, objective_size
from jaxmsp.methods.sequential.trainer import Sequential, SequentialMethod, section
from jaxmsp.model.program import Bools, Floats
from jaxmsp.model.sampling import Choices
from jaxmsp.stages.diagnosis import InfeasibleLane, explain
from jaxmsp.stages.duals.observed import ObservedDuals
from jaxmsp.stages.duals.table import shares_duals
from jaxmsp.stages.lower_bounds import least_costs
from jaxmsp.stages.proximal.solver import Proximal, cut_rows
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp.stages.solver import Solved, StageSolver
from jaxmsp.stages.stages import Stages
from jaxmsp.subproblem.family import Family
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import Stop
from jaxmsp.training.task import Task
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE

MOST_RETRIES = 1000  # of one forward pass, each with a new feasibility cut

Found = TypeVar("Found")


@dataclass(frozen=True)
class PathMethod(SequentialMethod):
    """docs/sequential-multistage.md describes the settings."""

    proximal: float = 1.0
    minorants: int = 30
    renewals: int = 8
    duals: int = 256
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        for name, least in (("minorants", 2), ("renewals", 0), ("duals", 2)):
            self._require_count(name, least)
        for name in ("proximal", "tolerance"):
            if not (isinstance(getattr(self, name), Real) and 0 < getattr(self, name) < math.inf):
                raise InputError(f"{name} must be a number above 0, not {getattr(self, name)!r}.")


class Seen(NamedTuple):
    """One step of an observed path."""

    before: int  # the node that this one followed
    node: int
    outcome: Floats
    observation: int  # the outcome's number in the node's table


class InfeasiblePath(Exception):
    """A forward pass met an infeasible lane, and the node before it has a new feasibility cut."""


def value_of(decision: Decision, cost_to_go: Minorants) -> float:
    return decision.cost + float(cost_to_go.at(decision.state[None])[0][0])


def gain(candidate: Decision, incumbent: Decision, cost_to_go: Minorants) -> float:
    """By how much the approximation prefers the candidate."""
    return value_of(incumbent, cost_to_go) - value_of(candidate, cost_to_go)


class PathLearner(Sequential):
    """The root is one more node, after the others."""

    def __init__(self, task: Task, settings: PathMethod) -> None:
        super().__init__(task, settings.name)
        self.settings, problem = settings, self.problem
        if problem.cycles:
            raise InputError(
                f"The {settings.name} method needs paths that end, and node {problem.nodes[problem.cycles[0][0]].name} "
                "lies on a cycle. Use --method sddp."
            )
        self.root = len(problem.nodes)
        self.successors = [
            {successor: weight for successor, weight in edges.items() if weight > 0}
            for edges in (*(node.successors for node in problem.nodes), problem.first)
        ]
        self.discounts = [sum(edges.values()) for edges in self.successors]
        targets, weights = zip(*(edge for edges in self.successors for edge in edges.items()))
        self._choices = Choices(np.cumsum([0, *map(len, self.successors)]), np.array(targets), np.array(weights))
        reached = {node: self.successors[node] for node in np.flatnonzero(problem.depths >= 0).tolist()}
        self.last_to_first = list(TopologicalSorter(reached).static_order())
        self.check_model()
        self.lower_bounds = self._value_lower_bounds()
        self.paths = 0  # observed so far
        self._to_relearn = 0  # the paths of a saved run whose tables cannot be read
        self.weight = settings.proximal  # of the proximal term at a first node
        self.tables: dict[int, ObservedDuals] = {}  # of the nodes that were visited
        self.working = Stages(problem, task.context)  # apart from the policy's, so that saving cannot change a run
        self._proximals: dict[StageSolver, Proximal] = {}
        self._rule = DoublingRule()

    def iterate(self) -> None:
        while self.paths < self._to_relearn:
            self.learn_path()
        self.learn_path()

    @abstractmethod
    def learn_path(self) -> None:
        """Observe one more path, and update the approximations along it."""

    def check_model(self) -> None:
        """Refuse what the method cannot take."""
        for number in self.last_to_first:
            node = self.problem.nodes[number]
            lacks_room = node.noise.count > self.settings.duals and self.problem.depths[number] > 0
            if lacks_room and not shares_duals(node.program):
                raise InputError(
                    f"The {self.settings.name} method shares duals among outcomes, but node {node.name} has random "
                    f"costs or coefficients of its decisions, and more outcomes than the {self.settings.duals} duals "
                    "that it keeps. Use --method sddp."
                )

    def family(self, node: int) -> Family:
        return self.working.solver(node).family

    def table(self, node: int) -> ObservedDuals:
        if node not in self.tables:
            self.tables[node] = ObservedDuals(self.family(node), self.lower_bounds[node], self.settings.duals)
        return self.tables[node]

    def new_cost_to_go(self, node: int) -> Minorants:
        lower_bound = self.discounts[node] * min(
            (self.lower_bounds[successor] for successor in self.successors[node]), default=0
        )
        return Minorants(len(self.problem.nodes[node].program.states), lower_bound, self.settings.minorants)

    def observe_path(self) -> list[Seen]:
        """Draw a path and count its outcomes. A discount scales the cost-to-go, and does not end the path."""
        path, node = [], self.root
        while self.successors[node]:
            before, node = node, int(self._choices.at(node, self.rng.random()))
            outcome = self.problem.nodes[node].noise.draw(self.rng, 1)
            observation = self.table(node).observe(outcome[0], self.working.values(node, outcome)[0])
            path.append(Seen(before, node, outcome[0], observation))
        self.paths += 1
        return path

    def values(self, seen: Seen) -> Floats:
        """The values of the step's lane, as a batch of one."""
        return self.tables[seen.node].values[[seen.observation]]

    def trial_states(self, candidates: list[Decision], incumbents: list[Decision], depth: int) -> Floats:
        """The states that enter this step of the path: the candidate's, then the incumbent's if it is another."""
        if depth == 0:
            return self.problem.initial[None]
        states = np.array([candidates[depth - 1].state, incumbents[depth - 1].state])
        return states[:1] if np.array_equal(*states) else states

    def proximal_term(self, seen: Seen, cost_to_go: Minorants, incumbent: Decision) -> ProximalTerm:
        """No incumbent test judges a later node's steps, so a weight above the setting does not apply there."""
        weight = self.weight if seen.before == self.root else min(self.weight, self.settings.proximal)
        size = objective_size(incumbent.cost, value_of(incumbent, cost_to_go) - incumbent.cost, cost_to_go.lower_bound)
        slopes, family = cost_to_go.affine[:, 1:], self.family(seen.node)
        return ProximalTerm.around(incumbent.state, weight, size, cost_to_go.points, slopes, family)

    def proximal_step(self, seen: Seen, state: Floats, term: ProximalTerm, minorants: Floats) -> Decision:
        """The best decision near the term's centre, with these affine minorants of the cost-to-go."""
        solver = self.working.solver(seen.node)
        if solver not in self._proximals:
            self._proximals[solver] = Proximal(solver, self.settings.minorants + 1)
        cuts = cut_rows(minorants, self.feasibility_cuts(seen.node))
        step = self._proximals[solver].solve(state[None], self.values(seen), [cuts], [term])
        if not step.feasible[0]:
            self._exclude(seen, state, float(step.violation[0]), step.slope[0])
            raise InfeasiblePath
        return Decision(step.outgoing[0], float(step.cost[0]))

    def solve(self, seen: Seen, states: Floats, minorants: Floats | None = None) -> Solved:
        """The node's LP at these incoming states, with affine minorants of its cost-to-go. A last node needs none.

        An infeasible lane gives the node before a feasibility cut, and has the bound -inf.
        """
        if minorants is not None and self.successors[seen.node]:
            self.working.costs_to_go[seen.node].replace(minorants)
        solved = self.working.bound(seen.node, states, np.tile(seen.outcome, (len(states), 1)), details=True)
        for lane in np.flatnonzero(~solved.feasible):
            self._exclude(seen, states[lane], solved.bound[lane], solved.slope[lane])
            solved.bound[lane] = -np.inf
        return solved

    def until_feasible(self, forward: Callable[[], Found]) -> Found:
        """Repeat a forward pass along one path until it meets no infeasible stage."""
        for _ in range(MOST_RETRIES):
            with suppress(InfeasiblePath):
                return forward()
        raise JaxmspError(f"{MOST_RETRIES:,} feasibility cuts did not make one path feasible. Use --method sddp.")

    def feasibility_cuts(self, node: int) -> Floats:
        """Intercepts and slopes of functions of the outgoing state that must be at most 0. They never shrink."""
        cost_to_go = self.working.costs_to_go[node]
        rows = cost_to_go.rows.array[list(cost_to_go.origins)]
        return np.column_stack([rows[:, -1], -rows[:, : cost_to_go.states]])

    def allows(self, node: int, states: Floats) -> Bools:
        """Whether an outgoing state, or each of several, passes the node's feasibility cuts."""
        return np.asarray((heights_at(self.feasibility_cuts(node), states) <= SOLVER_TOLERANCE).all(axis=-1))

    def publish_cost_to_go(self, node: int, affine: Floats) -> None:
        self.set_cost_to_go(node, np.unique(affine, axis=0), self.feasibility_cuts(node))

    def publish_incumbent(self, node: int, incumbent: Decision | None) -> None:
        """A first stage that is not random takes the incumbent, unless a feasibility cut has just ruled that out."""
        if incumbent and self.has_one_first_decision() and self.allows(node, incumbent.state):
            self.pin(node, incumbent.state)

    def record(self, first: float) -> None:
        """Average the first stage's value under the approximations into `in_sample`, with later paths weighing more."""
        value = self.discounts[self.root] * float(first)
        self.in_sample = value if self.paths == 1 else self.in_sample + 2 * (value - self.in_sample) / (self.paths + 1)

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        return None if patient else self._rule(self, self.paths, self.settings.tolerance)

    def memory(self) -> dict[str, Any]:
        memory = super().memory() | {"paths": self.paths, "checked": self._rule.checked, "visited": list(self.tables)}
        memory |= {"relative_weight": self.weight, "to_relearn": self._to_relearn, "units": "model"}
        memory["in_sample"] = np.array(self.in_sample)
        for node, table in self.tables.items():
            memory |= {f"table/{node}/{name}": array for name, array in table.arrays().items()}
            memory[f"feasibility/{node}"] = self.feasibility_cuts(node)
        return memory

    def resume(self, memory: dict[str, Any]) -> None:
        """A file that does not name its units holds tables in a scaling that it does not record. Its paths are then
        drawn and learned again."""
        if "units" in memory:
            self.restore(memory)
        else:
            self._to_relearn = int(memory["paths"])

    def restore(self, memory: dict[str, Any]) -> None:
        super().resume(memory)
        self._to_relearn = int(memory["to_relearn"])
        self.paths, self.in_sample = int(memory["paths"]), float(memory["in_sample"])
        self.weight, self._rule.checked = float(memory["relative_weight"]), memory["checked"]
        for node in memory["visited"]:
            arrays = section(memory, f"table/{node}/")
            self.table(node).restore(arrays, self.working.values(node, arrays["outcomes"]))
            for cut in memory[f"feasibility/{node}"]:
                self.working.costs_to_go[node].exclude(np.zeros(len(cut) - 1), cut[0], cut[1:])

    def _value_lower_bounds(self) -> dict[int, float]:
        """A constant below each node's value, whatever the frequencies of what follows it. Only a node that follows
        another needs one."""
        nodes, bound = self.last_to_first, self.task.future_bound
        if bound is not None:
            return dict.fromkeys(nodes, min(bound, bound / min(filter(None, self.discounts))))
        later = sorted({successor for node in nodes for successor in self.successors[node]})
        costs, lower_bounds = dict(zip(later, least_costs(self.problem, later).tolist())), dict[int, float]()
        for node in nodes:
            onward = min((lower_bounds[successor] for successor in self.successors[node]), default=0)
            lower_bounds[node] = costs.get(node, 0) + self.discounts[node] * onward
        return lower_bounds

    def _exclude(self, seen: Seen, state: Floats, violation: float, slope: Floats) -> None:
        infeasible = InfeasibleLane(seen.node, state, seen.outcome)
        if seen.before == self.root:
            raise NoOptimumError("infeasible", explain(self.working, infeasible, "and no earlier decision avoids it"))
        self.working.costs_to_go[seen.before].exclude(state, violation, slope, infeasible)
