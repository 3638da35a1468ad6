"""Multistage stochastic decomposition (Zhou, section 4.3)."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np

from jaxmsp.backends.highs.scenario_lp import Foreseen, Leg, solve_scenario
from jaxmsp.cost_to_go.minorants import Minorants
from jaxmsp.errors import InputError
from jaxmsp.methods.sequential.histories import History
from jaxmsp.methods.sequential.incumbent import Decision, incumbent_test
from jaxmsp.methods.sequential.path_learning import InfeasiblePath, PathLearner, PathMethod, Seen, gain, value_of
from jaxmsp.methods.sequential.pooling import Pooling
from jaxmsp.model.program import Floats
from jaxmsp.training.task import Task

MOST_OUTCOMES = 10_000  # of a node that something follows; with more, a run would hardly see one history twice


@dataclass(frozen=True)
class MSD(PathMethod):
    """Multistage stochastic decomposition, for trees, Markov graphs and chains.

    Only the last nodes may have continuous outcomes or a sampler.

    Args:
        proximal: The first weight of the proximal term. At 1, a typical slope moves a state by about its own size.
        minorants: How many are kept for each function.
        renewals: How many shrunken minorants each visit makes again.
        duals: How many are kept for each node.
        tolerance: That of the stopping rule.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "msd"
    proximal: float = 0.1  # a deep history is seldom visited, so its steps must be long

    def start(self, task: Task) -> MSDTrainer:
        return MSDTrainer(task, self)


class MSDTrainer(PathLearner):
    """The paper's nodes are histories here. A last node has no cost-to-go, so its histories share their duals."""

    def __init__(self, task: Task, settings: MSD) -> None:
        super().__init__(task, settings)
        self.tree = History(self.root, Minorants(0, 0, 0), Minorants(0, 0, 0))  # the root only counts what follows it

    def check_model(self) -> None:
        for number in self.last_to_first:
            node = self.problem.nodes[number]
            if self.successors[number] and node.noise.count > MOST_OUTCOMES:
                fitting = "sdlp" if all(len(edges) <= 1 for edges in self.successors) else "sddp"
                raise InputError(
                    f"The msd method learns by meeting a history of outcomes again, and node {node.name} has more than "
                    f"{MOST_OUTCOMES:,} outcomes, which only a last node may. Use --method {fitting}."
                )
        super().check_model()

    def learn_path(self) -> None:
        """Sections 4.3.1 to 4.3.4."""
        path = self.observe_path()
        histories = self.follow(path)
        candidates, incumbents, foreseen = self.until_feasible(partial(self.forward, path, histories))
        known = len(candidates)
        for history, step in zip(histories[known:], foreseen):
            candidates.append(Decision(step.outgoing[0], float(step.cost[0])))
            history.incumbent = Decision(step.outgoing[-1], float(step.cost[-1]))
            incumbents.append(history.incumbent)

        if known:
            term = self.proximal_term(path[0], histories[0].cost_to_go, incumbents[0])
            predicted = gain(candidates[0], incumbents[0], histories[0].cost_to_go)
        self.count(path, histories)
        self.update(path, histories, candidates, incumbents, dict(enumerate(foreseen, known)))
        if known:  # section 4.3.4
            found = gain(candidates[0], incumbents[0], histories[0].cost_to_go)
            passed, self.weight = incumbent_test(term, candidates[0], predicted, found)
            if passed:
                for history, candidate in zip(histories, candidates):
                    history.incumbent = candidate

    def follow(self, path: list[Seen]) -> list[History]:
        """The path's histories, without its leaf. A new one joins the tree only when the path is counted."""
        histories = [self.tree]
        for _, node, _, observation in path[:-1]:
            histories.append(histories[-1].children.get((node, observation)) or self._new_history(node))
        return histories[1:]

    def count(self, path: list[Seen], histories: list[History]) -> None:
        """Enter the path in the tree, and shrink its histories' minorants. No LP is solved, so this ends whole."""
        for parent, seen in zip([self.tree, *histories], path):
            parent.counts[seen.node, seen.observation] += 1
        for parent, seen, history in zip([self.tree, *histories], path, histories):
            parent.children[seen.node, seen.observation] = history
            history.value.shrink(1 - 1 / history.visits)
            history.cost_to_go.shrink(1 - 1 / history.visits)

    def forward(
        self, path: list[Seen], histories: list[History]
    ) -> tuple[list[Decision], list[Decision], list[Foreseen]]:
        """The candidates and incumbents of the histories that were visited before, and the scenario LP of the rest."""
        candidates = self.simulate_decisions(path, histories)
        known, incumbents = len(candidates), [history.incumbent for history in histories if history.incumbent]
        return candidates, incumbents, self.foresee(path[known:], self.trial_states(candidates, incumbents, known))

    def simulate_decisions(self, path: list[Seen], histories: list[History]) -> list[Decision]:
        """Step 1.1, problem (30): a candidate near each incumbent, as far as the path has been seen before."""
        candidates, state = [], self.problem.initial
        for seen, history in zip(path, histories):
            if history.incumbent is None:
                break
            candidates.append(self.proximal_step(seen, state, history.cost_to_go, history.incumbent))
            state = candidates[-1].state
            if not self.allows(seen.node, history.incumbent.state):
                history.incumbent = candidates[-1]
        return candidates

    def foresee(self, rest: list[Seen], states: Floats) -> list[Foreseen]:
        """Step 1.2: the scenario LP of the new histories and the leaf, from each of these states."""
        if len(rest) == 1:
            return []
        legs = [Leg(self.family(seen.node), self.values(seen), self.discounts[seen.node]) for seen in rest]
        self.task.context.counts["highs"] += len(states)
        return (solve_scenario(legs, states) or self._fail_on(rest, states))[:-1]

    def update(
        self,
        path: list[Seen],
        histories: list[History],
        candidates: list[Decision],
        incumbents: list[Decision],
        foreseen: dict[int, Foreseen],
    ) -> None:
        """Steps 2 and 3, from the leaf to the root. Histories off the path stay as they are."""
        trials = [self.trial_states(candidates, incumbents, depth) for depth in range(len(path))]
        leaf, states = path[-1], trials[-1]
        solved = self.solve(leaf, states)
        if histories:
            self.tables[leaf.node].add(states, np.full(len(states), leaf.observation), solved)
        for depth, history in reversed(list(enumerate(histories))):
            history.cost_to_go.update(partial(self.sample_average, history), trials[depth + 1], self.settings.renewals)
            if depth == 0:
                break  # nothing before a first node needs its value
            if step := foreseen.get(depth):
                ends = [0, -1][: len(trials[depth])]  # the lanes of the candidate and of the incumbent
                history.value.add(trials[depth], step.value[ends], step.slope[ends])
            else:
                solved = self.solve(path[depth], trials[depth], history.cost_to_go)
                history.value.add(trials[depth], solved.bound, solved.slope)
        self.record(value_of(incumbents[0], histories[0].cost_to_go) if histories else solved.cost[0])

    def sample_average(self, history: History, states: Floats) -> tuple[Floats, Floats]:
        """Minorants (35) of the history's cost-to-go: the best of each child, weighted by the child's frequency."""
        share, leaves = self.discounts[history.node] / history.visits, dict[int, Floats]()
        heights, slopes = np.zeros(len(states)), np.zeros(states.shape)
        for (node, observation), count in history.counts.items():
            if child := history.children.get((node, observation)):
                height, slope = child.value.at(states)
                heights, slopes = heights + share * count * height, slopes + share * count * slope
            else:
                if node not in leaves:
                    leaves[node] = np.zeros(len(self.tables[node].counts))
                leaves[node][observation] = share * count
        for node, weights in leaves.items():
            height, slope = self.tables[node].support(states, weights)
            heights, slopes = heights + height, slopes + slope
        return heights, slopes

    def publish(self) -> None:
        Pooling(self, self.tree).publish()
        for history in self.tree.children.values():
            self.publish_incumbent(history.node, history.incumbent)

    def notes(self) -> list[str]:
        unseen = sum(bool(self.successors[node]) and node not in self.tables for node in self.last_to_first)
        note = f"No path came to {unseen:,} of the nodes with successors. There the policy minimises the stage's cost."
        return super().notes() + [note] * bool(unseen)

    def memory(self) -> dict[str, Any]:
        histories = self.tree.descendants()
        memory = super().memory()
        memory["counts"] = [[[*branch, count] for branch, count in each.counts.items()] for each in histories]
        for number, history in enumerate(histories):
            if history.incumbent:
                memory[f"value/{number}"] = history.value.table.copy()
                memory[f"future/{number}"] = history.cost_to_go.table.copy()
                memory[f"incumbent/{number}"] = np.append(*history.incumbent)
        return memory

    def restore(self, memory: dict[str, Any]) -> None:
        super().restore(memory)
        histories = [self.tree]
        for number, history in enumerate(histories):
            history.counts = Counter({(node, observation): n for node, observation, n in memory["counts"][number]})
            history.children = {key: self._new_history(key[0]) for key in history.counts if self.successors[key[0]]}
            histories.extend(history.children.values())
            if history is not self.tree:
                history.value.table = memory[f"value/{number}"].copy()
                history.cost_to_go.table = memory[f"future/{number}"].copy()
                incumbent = memory[f"incumbent/{number}"]
                history.incumbent = Decision(incumbent[:-1], float(incumbent[-1]))

    def _new_history(self, node: int) -> History:
        value = Minorants(self.family(node).shape.incoming, self.lower_bounds[node], self.settings.minorants)
        return History(node, value, self.new_cost_to_go(node))

    def _fail_on(self, rest: list[Seen], states: Floats) -> NoReturn:
        """A scenario LP has no optimum. If it is infeasible, solving its nodes one by one finds the infeasible one."""
        for seen in rest:
            solved = self.solve(seen, states, self.new_cost_to_go(seen.node))
            if not solved.feasible.all():
                raise InfeasiblePath
            states = solved.outgoing
        raise InputError(
            f"A path from node {self.problem.nodes[rest[0].node].name} has no optimum when its outcomes are known in "
            "advance, and the msd method starts from such optima. Bound the decisions, or use --method sddp."
        )
