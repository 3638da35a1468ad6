"""Multistage stochastic decomposition (Zhou, section 4.3)."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np

from jaxmsp.cost_to_go.minorants import Minorants
from jaxmsp.errors import InputError
from jaxmsp.methods.sequential.histories import History
from jaxmsp.methods.sequential.incumbent import Decision, incumbent_test
from jaxmsp.methods.sequential.multi_cuts import solve_on_sum
from jaxmsp.methods.sequential.path_learning import InfeasiblePath, PathLearner, PathMethod, Seen, gain, value_of
from jaxmsp.methods.sequential.pooling import Pooling, Run, unvisited_notes
from jaxmsp.methods.sequential.replicated import Replicated
from jaxmsp.methods.sequential.scenario_lp import Foreseen, Leg, solve_scenario
from jaxmsp.methods.sequential.trainer import check_replications
from jaxmsp.model.program import Floats
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp.stages.solver import Solved
from jaxmsp.training.task import Task

MOST_OUTCOMES = 10_000  # of a node that something follows; with more, a run would hardly see one history twice


@dataclass(frozen=True)
class MSD(PathMethod):
    """Multistage stochastic decomposition, for trees, Markov graphs and chains.

    Only the last nodes may have continuous outcomes or a sampler.

    Args:
        proximal: As in `SDLP`, with a smaller default.
        minorants: As in `SDLP`.
        renewals: As in `SDLP`. Multi cuts ignore it, and renew all minorants.
        duals: As in `SDLP`.
        tolerance: As in `SDLP`.
        cuts: "single" for minorants that aggregate a history's children, or "multi" for a function for each child.
        replications: Independent runs that go side by side. Two or more show how the first decision varies.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "msd"
    proximal: float = 0.1  # a deep history is seldom visited, so its steps must be long
    cuts: str = "single"
    replications: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cuts not in ("single", "multi"):
            raise InputError(f'cuts must be "single" or "multi", not {self.cuts!r}.')
        self._require_count("replications", 1)

    def start(self, task: Task) -> MSDTrainer | Replicated:
        form = MultiCutTrainer if self.cuts == "multi" else MSDTrainer
        learners = [form(task, self) for _ in range(self.replications)]
        if len(learners) == 1:
            return learners[0]
        return Replicated(task, self, [Run(learner, learner.tree) for learner in learners])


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
            predicted = self.gain_at(histories[0], candidates[0], incumbents[0])
        self.count(path, histories)
        self.update(path, histories, candidates, incumbents, dict(enumerate(foreseen, known)))
        if known:  # section 4.3.4
            found = self.gain_at(histories[0], candidates[0], incumbents[0])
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
            term = self.proximal_term(seen, history.cost_to_go, history.incumbent)
            candidates.append(self.step_at(history, seen, state, term))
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
            self.aggregate(history, trials[depth + 1])
            if depth == 0:
                break  # nothing before a first node needs its value
            if step := foreseen.get(depth):
                ends = [0, -1][: len(trials[depth])]  # the lanes of the candidate and of the incumbent
                history.value.add(trials[depth], step.value[ends], step.slope[ends])
            else:
                solved = self.solve_at(history, path[depth], trials[depth])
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

    def aggregate(self, history: History, states: Floats) -> None:
        """Give the history's cost-to-go a minorant at each of these outgoing states."""
        history.cost_to_go.update(partial(self.sample_average, history), states, self.settings.renewals)

    def step_at(self, history: History, seen: Seen, state: Floats, term: ProximalTerm) -> Decision:
        """The history's proximal problem (30)."""
        return self.proximal_step(seen, state, term, history.cost_to_go.affine)

    def solve_at(self, history: History, seen: Seen, states: Floats) -> Solved:
        """The history's LP (31)."""
        return self.solve(seen, states, history.cost_to_go.affine)

    def gain_at(self, history: History, candidate: Decision, incumbent: Decision) -> float:
        """Either side of the incumbent test (36)."""
        return gain(candidate, incumbent, history.cost_to_go)

    def publish(self) -> None:
        Pooling(self, [Run(self, self.tree)]).publish()

    def notes(self) -> list[str]:
        return super().notes() + unvisited_notes([self])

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

    def resume(self, memory: dict[str, Any]) -> None:
        check_replications(memory, 1)
        super().resume(memory)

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
            solved = self.solve(seen, states, self.new_cost_to_go(seen.node).affine)
            if not solved.feasible.all():
                raise InfeasiblePath
            states = solved.outgoing
        raise InputError(
            f"A path from node {self.problem.nodes[rest[0].node].name} has no optimum when its outcomes are known in "
            "advance, and the msd method starts from such optima. Bound the decisions, or use --method sddp."
        )


class MultiCutTrainer(MSDTrainer):
    """The multi-cut form (section 4.3.3): a history's cost-to-go is (35) itself, the weighted sum of its children's
    functions. Its own minorants are only the pieces of that sum from which its problems start."""

    def aggregate(self, history: History, states: Floats) -> None:
        history.cost_to_go.update(partial(self.sample_average, history), states, renewals=self.settings.minorants)

    def step_at(self, history: History, seen: Seen, state: Floats, term: ProximalTerm) -> Decision:
        return solve_on_sum(
            partial(self.proximal_step, seen, state, term),
            lambda decision: decision.state[None],
            partial(self.sample_average, history),
            history.cost_to_go.affine,
        )

    def solve_at(self, history: History, seen: Seen, states: Floats) -> Solved:
        return solve_on_sum(
            partial(self.solve, seen, states),
            lambda solved: solved.outgoing[solved.feasible],
            partial(self.sample_average, history),
            history.cost_to_go.affine,
        )

    def gain_at(self, history: History, candidate: Decision, incumbent: Decision) -> float:
        heights, _ = self.sample_average(history, np.array([incumbent.state, candidate.state]))
        return float(incumbent.cost + heights[0] - candidate.cost - heights[1])
