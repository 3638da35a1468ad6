"""Stochastic dynamic linear programming (Gangammanavar and Sen, Algorithm 2)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from jaxmsp.cost_to_go.affine import through
from jaxmsp.errors import InputError
from jaxmsp.methods.sequential.incumbent import Decision, incumbent_test
from jaxmsp.methods.sequential.path_learning import InfeasiblePath, PathLearner, PathMethod, Seen, gain, value_of
from jaxmsp.methods.sequential.trainer import section
from jaxmsp.model.program import Floats
from jaxmsp.stages.duals.feasible_bases import FeasibleBases
from jaxmsp.training.task import Task
from jaxmsp_kernels.core.tolerances import LANE_GAP

POLICY_POINTS = 512  # the latest trial states of a stage, at which the returned policy gets its minorants


@dataclass(frozen=True)
class SDLP(PathMethod):
    """Stochastic dynamic linear programming, for a chain of stages with independent outcomes of any distribution.

    Args:
        proximal: The first weight of the proximal term. At 1, a typical slope moves a state by about its own size.
        minorants: How many are kept for each function.
        renewals: How many shrunken minorants each visit makes again.
        duals: How many are kept for each node.
        tolerance: That of the stopping rule.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "sdlp"

    def start(self, task: Task) -> SDLPTrainer:
        return SDLPTrainer(task, self)


class SDLPTrainer(PathLearner):
    """The paper's h_t is the stage's table of duals. Its sample average is the cost-to-go of the stage before."""

    def __init__(self, task: Task, settings: SDLP) -> None:
        super().__init__(task, settings)
        self.chain = self.last_to_first[::-1]
        deciding = self.chain[:-1]
        self.costs_to_go = {node: self.new_cost_to_go(node) for node in deciding}
        self.bases = {node: FeasibleBases(*self.family(node).shape[:2]) for node in deciding}
        self.trials = {node: cost_to_go.points for node, cost_to_go in self.costs_to_go.items()}
        self.incumbent: Decision | None = None  # of a first stage that is not random

    def check_model(self) -> None:
        for node in (self.root, *reversed(self.last_to_first)):
            if len(self.successors[node]) > 1:
                where = "the root" if node == self.root else f"node {self.problem.nodes[node].name}"
                raise InputError(
                    f"The sdlp method needs a chain of stages with independent outcomes, and {where} has "
                    f"{len(self.successors[node])} successors. Use --method msd or --method sddp."
                )
        super().check_model()

    def learn_path(self) -> None:
        """Algorithm 2, with Zhou's incumbent test on a first stage that is not random."""
        path = self.observe_path()
        try:
            incumbents = self.until_feasible(partial(self.predict, path))
            candidates = self.until_feasible(partial(self.optimise, path, incumbents))
            if contested := self.has_one_first_decision():
                cost_to_go = self.costs_to_go[self.chain[0]]
                term = self.proximal_term(path[0], cost_to_go, incumbents[0])
                predicted = gain(candidates[0], incumbents[0], cost_to_go)
        finally:
            self.shrink()  # the path is counted, even if the run ends in one of its LPs
        self.update(path, candidates, incumbents)
        if contested:
            found = gain(candidates[0], incumbents[0], cost_to_go)
            passed, self.weight = incumbent_test(term, candidates[0], predicted, found)
            self.incumbent = candidates[0] if passed else incumbents[0]

    def shrink(self) -> None:
        """(19): the old minorants make room for the newest path."""
        base = -np.inf  # of the stage's value, which the stage before it knows
        for stage, (node, cost_to_go) in enumerate(self.costs_to_go.items()):
            factor = (1 - 1 / self.paths) ** (len(self.costs_to_go) - stage)
            self.tables[node].shrink(factor, base)
            base = cost_to_go.base / self.discounts[node] if cost_to_go.base > cost_to_go.lower_bound else -np.inf
            cost_to_go.shrink(factor)

    def predict(self, path: list[Seen]) -> list[Decision]:
        """The prediction pass: the incumbent decisions along the path."""
        incumbents = [self.incumbent] if self.incumbent and self.allows(self.chain[0], self.incumbent.state) else []
        for seen in path[len(incumbents) : -1]:
            state = incumbents[-1].state if incumbents else self.problem.initial
            incumbents.append(self.basic_feasible_policy(seen, state) or self._by_lp(seen, state))
        return incumbents

    def basic_feasible_policy(self, seen: Seen, state: Floats) -> Decision | None:
        """Of the stored bases that are feasible here, the decision of the one that the approximation values lowest."""
        family, values = self.family(seen.node), self.values(seen)
        lane = family.lanes(state[None], values)
        feasible, points = self.bases[seen.node].points(lane)
        costs = family.scaling.cost * points @ lane.cost[0, :-1] + family.side_cost(state[None], values)[0]
        states = points[:, family.outgoing] * family.scaling.columns[family.outgoing]
        allowed = np.flatnonzero(self.allows(seen.node, states))
        if len(allowed) == 0:
            return None
        best = allowed[(costs + self.costs_to_go[seen.node].at(states)[0])[allowed].argmin()]
        self.bases[seen.node].mark_chosen(feasible[best])
        return Decision(states[best], float(costs[best]))

    def optimise(self, path: list[Seen], incumbents: list[Decision]) -> list[Decision]:
        """The optimisation pass (9) and (10): a candidate near each incumbent."""
        candidates, state = [], self.problem.initial
        for seen, incumbent in zip(path, incumbents):
            cost_to_go = self.costs_to_go[seen.node]
            term = self.proximal_term(seen, cost_to_go, incumbent)
            candidates.append(self.proximal_step(seen, state, term, cost_to_go.affine))
            state = candidates[-1].state
        return candidates

    def update(self, path: list[Seen], candidates: list[Decision], incumbents: list[Decision]) -> None:
        """The backward recursion (17) to (20), along both trajectories."""
        trials = [self.trial_states(candidates, incumbents, stage) for stage in range(len(path))]
        for stage, seen in reversed(list(enumerate(path))):
            table, cost_to_go = self.tables[seen.node], self.costs_to_go.get(seen.node)
            if cost_to_go is not None:
                cost_to_go.update(partial(self.sample_average, seen.node), trials[stage + 1], self.settings.renewals)
                self.trials[seen.node] = np.concatenate([self.trials[seen.node], trials[stage + 1]])[-POLICY_POINTS:]
            if stage == 0 and self.has_one_first_decision():
                break  # the incumbent test needs no LP
            solved = self.solve(seen, trials[stage], None if cost_to_go is None else cost_to_go.affine)
            if stage:
                table.add(trials[stage], np.full(len(trials[stage]), seen.observation), solved)
            if cost_to_go is not None and solved.feasible[-1]:
                optimum = Decision(solved.outgoing[-1], solved.cost[-1])
                if gain(optimum, incumbents[stage], cost_to_go) > LANE_GAP * abs(value_of(optimum, cost_to_go)):
                    self._keep_basis(seen, trials[stage][-1], solved.details[-1])
        self.record(value_of(incumbents[0], self.costs_to_go[self.chain[0]]) if incumbents else solved.cost[0])

    def sample_average(self, node: int, states: Floats) -> tuple[Floats, Floats]:
        """Minorants of the node's cost-to-go under the observed frequencies, from the next stage's stored duals."""
        ((successor, discount),) = self.successors[node].items()
        table = self.table(successor)
        return table.support(states, discount * table.counts / self.paths)

    def publish(self) -> None:
        for node, cost_to_go in self.costs_to_go.items() if self.paths else ():
            states = np.unique(np.concatenate([self.trials[node], cost_to_go.points]), axis=0)
            affine = through(states, *self.sample_average(node, states))
            self.publish_cost_to_go(node, np.concatenate([cost_to_go.affine, affine]))
        self.publish_incumbent(self.chain[0], self.incumbent)

    def memory(self) -> dict[str, Any]:
        memory = super().memory()
        memory["incumbent"] = self.incumbent and [self.incumbent.state.tolist(), self.incumbent.cost]
        for node, cost_to_go in self.costs_to_go.items():
            memory |= {f"future/{node}": cost_to_go.table.copy(), f"trials/{node}": self.trials[node]}
            bases = self.bases[node].unscaled(self.family(node).scaling)
            memory |= {f"bases/{node}/{name}": array for name, array in bases.items()}
        return memory

    def restore(self, memory: dict[str, Any]) -> None:
        super().restore(memory)
        self.incumbent = memory["incumbent"] and Decision(np.array(memory["incumbent"][0]), memory["incumbent"][1])
        for node, cost_to_go in self.costs_to_go.items():
            cost_to_go.table, self.trials[node] = memory[f"future/{node}"].copy(), memory[f"trials/{node}"]
            self.bases[node].restore(section(memory, f"bases/{node}/"), self.family(node).scaling)

    def _by_lp(self, seen: Seen, state: Floats) -> Decision:
        solved = self.solve(seen, state[None], self.costs_to_go[seen.node].affine)
        if not solved.feasible[0]:
            raise InfeasiblePath
        self._keep_basis(seen, state, solved.details[0])
        return Decision(solved.outgoing[0], float(solved.cost[0]))

    def _keep_basis(self, seen: Seen, state: Floats, details: Floats) -> None:
        family = self.family(seen.node)
        self.bases[seen.node].add(family.lanes(state[None], self.values(seen)), family.shape.unpack(details[None]))
