"""Trial states from outside a method's own forward pass: those of an earlier policy, of series, or of another model.

A cut is valid wherever it is made, so a guide only adds to a method's work, and changes nothing that a run proves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import count, cycle, islice
from os import PathLike
from typing import Any

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import InputError
from jaxmsp.model.builder import Model
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.ranges import state_box
from jaxmsp.policy.files.archive import FilePath
from jaxmsp.policy.files.outline import ABSENT, Outline, first_difference
from jaxmsp.policy.following import Follower
from jaxmsp.policy.paths import PathBatch, groups, listed, sampled
from jaxmsp.policy.policy import Policy, series_of
from jaxmsp.stages.stages import Stages
from jaxmsp.training.result import Result
from jaxmsp.training.resuming import stored_in
from jaxmsp.training.task import Task, Trainer

WARM_LANES, FEWEST_WARM_STATES, MOST_WARM_STATES = 1000, 4, 64  # of a node: its states times the outcomes after it
PATHS = 4  # that lead each iteration
QUIET_PATHS = 20  # of another model, which must teach nothing before a run may end by itself
MOST_WAITING = 200  # iterations for which a run that is otherwise done waits for its guide
SHORTEST_PATH = 24  # stages in a cycle, unless two rounds have more

Step = tuple[Ints, Floats]  # nodes, and an outgoing state of each


class Guide(ABC):
    is_learning = False  # whether its cuts still rise by more than the gap, so that the run should go on

    @abstractmethod
    def lead(self, trainer: Trainer) -> None:
        """Cut at the guide's states. It comes before each iteration."""


def guides_of(task: Task, warm_start: FilePath | Result | Policy | None, forward: Any) -> list[Guide]:
    if task.given.has_integers and (warm_start is not None or isinstance(forward, Model)):
        raise InputError(
            "An integer model is cut only at states that it reaches itself, so it takes neither --warm-start nor "
            "another model on its forward pass. It can be that other model, for its own relaxation."
        )
    guides: list[Guide] = [] if warm_start is None else [WarmStart(task, warm_start)]
    if isinstance(forward, Model):
        guides.append(_another_model(task, forward.problem))
    elif isinstance(forward, str | PathLike) or hasattr(forward, "keys"):
        guides.append(_series(task, forward))
    elif forward is not None:
        raise InputError(f"forward must be series, as simulate takes them, or a Model, not {forward!r:.80}.")
    return guides


class WarmStart(Guide):
    """One backward pass over the later trial states of another policy. Its cuts are not used."""

    def __init__(self, task: Task, source: FilePath | Result | Policy) -> None:
        problem, (name, stored) = task.finite, stored_in(source, task.given, "warm_start")
        own, earlier = Outline.of(problem), stored.outline
        has_points = np.array([len(cuts.points) > 0 for cuts in stored.costs_to_go])
        by_name, self._steps = earlier.places_by_name(own), list[Step]()
        numbers = np.flatnonzero((problem.depths >= 0) & ~own.is_last)
        for number in numbers[np.argsort(problem.depths[numbers], kind="stable")].tolist():
            place = by_name[number]
            if place == ABSENT or not has_points[place] or earlier.states[place] != own.states[number]:
                alike = np.flatnonzero(has_points & (earlier.states == own.states[number]))
                if not len(alike):
                    continue
                place = alike[number * len(alike) // len(problem.nodes)]
            most = int(np.clip(WARM_LANES // problem.branch_count(number), FEWEST_WARM_STATES, MOST_WARM_STATES))
            states = _later_ones(stored.costs_to_go[place].points.array, most)
            states = np.unique(np.clip(states, *state_box(problem.nodes[number])), axis=0)
            self._steps.append((np.full(len(states), number), states))
        if len(numbers) and not self._steps:
            lack = "its nodes have other states than this model's" if has_points.any() else "it holds no trial states"
            raise InputError(f'{name}: the policy of "{stored.name:.80}" cannot warm this run, because {lack}.')

    def lead(self, trainer: Trainer) -> None:
        while self._steps:
            trainer.cut_at(*self._steps.pop())


def _later_ones(points: Floats, most: int) -> Floats:
    """An even choice among the later half, since early ones are those of a poor policy."""
    first = max(min(len(points) // 2, len(points) - most), 0)
    return points[np.linspace(first, len(points) - 1, most).astype(int)]


class ForwardPass(Guide):
    """Follows the policy as it stands along some paths of a leading problem, and cuts where they went.

    A cut is only as good as the later ones at the states that the model's own outcomes lead to from there. So the
    model's own paths also go on from one step of a led one, which moves back by one in each iteration.
    """

    def __init__(self, task: Task, leader: Problem, batches: Iterator[PathBatch], round_of_paths: int) -> None:
        """The `leader` has the nodes and states of the task's problem, in the same order."""
        self._task, self._leader, self._batches, self._round = task, leader, batches, round_of_paths
        self._stages: Stages | None = None
        self._iterations = self._quiet_iterations = 0

    def lead(self, trainer: Trainer) -> None:
        costs_to_go, batch = trainer.policy_cuts, next(self._batches)
        steps, has_risen = self._follow(batch, costs_to_go), False
        for from_the_end, (nodes, states) in enumerate(reversed(steps)):
            before = _values(costs_to_go, nodes, states)
            if from_the_end == self._iterations % len(steps):
                lane = self._iterations // len(steps) % len(nodes)
                trainer.cut_onward(nodes[lane], states[lane], PATHS)
            trainer.cut_at(nodes, states)
            after = _values(costs_to_go, nodes, states)
            has_risen |= not np.allclose(before, after, self._task.gap, trainer.resolution)
        self._iterations += 1
        self._quiet_iterations = 0 if has_risen else self._quiet_iterations + 1
        whole_round = max(len(steps), self._round / batch.size)
        self.is_learning = self._iterations < MOST_WAITING and self._quiet_iterations < whole_round

    def _follow(self, batch: PathBatch, costs_to_go: Sequence[Cuts]) -> list[Step]:
        problem, steps = self._task.given, []
        self._stages = self._stages or Stages(self._leader, self._task.context, costs_to_go)
        has_future = (problem.depths >= 0) & (np.diff(problem.weights.indptr)[:-1] > 0)
        for _, _, made in Follower(self._stages).moves(batch, details=False):
            if (kept := made.solved.feasible & has_future[made.nodes]).any():
                steps.append((made.nodes[kept], made.solved.outgoing[kept]))
        return steps


def _values(costs_to_go: Sequence[Cuts], nodes: Ints, states: Floats) -> Floats:
    return np.concatenate([costs_to_go[node].values(states[own]) for node, own in groups(nodes)])


def _series(task: Task, source: Any) -> Guide:
    """They take turns, a few in each iteration."""
    scenarios = series_of(task.given, source, _path_length(task.given)).scenarios
    turns, size = cycle(scenarios), min(PATHS, len(scenarios))
    batches = (batch for _ in count() for batch in listed(task.given, list(islice(turns, size))))
    return ForwardPass(task, task.given, batches, len(scenarios))


def _another_model(task: Task, leader: Problem) -> Guide:
    """It may have other variables, constraints, data and edges."""
    own, other = Outline.of(task.given), Outline.of(leader)
    if leader.sense != task.given.sense or not np.array_equal(own.names, other.names):
        raise InputError("The forward model needs the sense of this one, and the same nodes in the same order.")
    differences = {
        "node {} has other states": own.states != other.states,
        "node {} is a last node in only one of them": own.is_last != other.is_last,
    }
    if found := first_difference(leader, differences):
        raise InputError(f"The forward model does not fit this one: {found}.")
    rng, stages = np.random.default_rng([task.seed, 5]), _path_length(leader)
    batches = (batch for _ in count() for batch in sampled(leader, PATHS, int(rng.integers(2**62)), stages))
    return ForwardPass(task, leader, batches, QUIET_PATHS)


def _path_length(problem: Problem) -> int | None:
    return max(SHORTEST_PATH, 2 * int(problem.depths.max() + 1)) if problem.cycles else None
