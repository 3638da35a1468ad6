"""What the methods that learn from one sample after another share: the policy they return, and its honest value."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import InputError, JaxmspError
from jaxmsp.model.extensive import tree_size
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.whole_tree import LARGEST_TREE, WholeTree
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.policy import Policy
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.stages import Stages
from jaxmsp.training.loop import DEFAULT_PATHS
from jaxmsp.training.task import Method, Task, Trainer
from jaxmsp_kernels.core.tolerances import PIN_ROOMS

AFFORDABLE = 50_000_000  # vertices of the tree times the entries of its largest matrix
STANDARD_ERRORS = 4  # by which a policy's value may exceed what its sample promises


class Valuation(NamedTuple):
    value: float  # for a minimum; infinite if the policy met an infeasible stage
    estimate: Estimate | None  # in the model's own sense; None if the value is exact


class SequentialMethod(Method):
    has_bound: ClassVar[bool] = False


def is_affordable(problem: Problem) -> bool:
    """Whether a policy is valued on the whole tree."""
    entries = max(len(node.program.recourse.rows) for node in problem.nodes)
    return tree_size(problem) <= min(LARGEST_TREE, AFFORDABLE // max(entries, 1))


def section(memory: dict[str, Any], prefix: str) -> dict[str, Any]:
    """The entries whose names begin with `prefix`, without it."""
    return {name.removeprefix(prefix): part for name, part in memory.items() if name.startswith(prefix)}


def check_replications(memory: dict[str, Any], count: int) -> None:
    """Refuse to go on from a saved run that had another number of replications."""
    if (saved := memory.get("replications", 1)) != count:
        raise InputError(f"The saved run goes on only with --replications {saved}, as it began.")


class Sequential(Trainer):
    """A method keeps its own approximations, sets `in_sample` as it goes, and hands them over in `publish`.

    They rest on empirical frequencies and prove nothing, so `lower` stays -inf.
    """

    abandons_iterations = False  # an observation that is counted must also be learnt from

    def __init__(self, task: Task, name: str) -> None:
        if not task.risk_neutral:
            raise InputError(
                f"The {name} method averages its observations, so it takes no risk measure. Use --method sddp."
            )
        if task.given.is_quadratic:
            raise InputError(
                f"The {name} method reuses the duals of linear stages, so it takes no quadratic cost. "
                "Use --method sddp."
            )
        self.task, self.problem, self.rng = task, task.given, task.rng()
        self.stages = Stages(self.problem, task.context, given=task.given)
        self.in_sample = -np.inf  # the method's own estimate of its value
        self.valuation: Valuation | None = None
        self._finished = False

    @property
    def objective(self) -> float:
        if not self._finished:
            return self.in_sample
        return np.inf if self.valuation is None else self.valuation.value

    @abstractmethod
    def publish(self) -> None:
        """Write the approximations as they stand into `stages.costs_to_go`, with `set_cost_to_go` and `pin`."""

    def has_one_first_decision(self) -> bool:
        """Whether the first stage is not random, and something follows it."""
        return self.problem.has_certain_start and not self.problem.is_last(self.problem.first_nodes[0])

    def set_cost_to_go(self, node: int, affine: Floats, feasibility: Floats | None = None) -> None:
        """Make the node's cost-to-go the highest of these functions. Those of `feasibility` must be at most 0."""
        cost_to_go, none = self.stages.costs_to_go[node], affine[:0]
        cost_to_go.box, cost_to_go.select = None, False
        arrays = {"cuts": affine, "owners": np.zeros(len(affine), int), "floors": none, "mixtures": np.empty((0, 0))}
        cost_to_go.restore(
            arrays | {"points": none[:, 1:], "feasibility": none if feasibility is None else feasibility}
        )

    def pin(self, node: int, state: Floats) -> None:
        """Hold the outgoing state of a first node without randomness at the incumbent, up to a solver's tolerance."""
        family = self.stages.solver(node).family
        for play in PIN_ROOMS:
            room = play * (family.scaling.columns[family.outgoing] + np.abs(state))
            box = state - room, state + room
            if self.stages.decide_start(box=box).feasible[0]:
                self.stages.costs_to_go[node].box = box
                return
        raise JaxmspError(f"The incumbent is not feasible at node {self.problem.nodes[node].name}. Use --method sddp.")

    @property
    def policy_cuts(self) -> Sequence[Cuts]:
        return self.stages.costs_to_go

    def policy(self) -> Policy:
        if not self._finished:
            self.publish()
        return Policy(self.problem, self.stages.snapshot())

    def finish(self, hurried: bool) -> None:
        if not self._finished:
            with self.task.context.deadline.postponed():
                self.publish()
                self._finished, self.first_stage = True, self.decide_first_stage()
        if hurried:
            return
        self.valuation = self.value_policy(self.task.seed)
        if self.valuation.estimate is None:
            self.upper = self.valuation.value
        elif np.isfinite(self.valuation.value):
            self.final_estimate = self.valuation.estimate

    def settle_for(self, estimate: Estimate) -> None:
        self.valuation = Valuation(self.problem.sign * estimate.mean, estimate)

    def value_so_far(self) -> Valuation:
        self.publish()
        return self.value_policy(self.task.seed + 1)  # the paths of the final estimate stay unseen

    def value_policy(self, seed: int) -> Valuation:
        """The value of the published policy: exact where that is affordable, else on paths that did not train it."""
        if is_affordable(self.problem):
            passes = Passes(Cases(self.stages, averaged=True), self.task.risk)
            return Valuation(WholeTree(passes, *passes.decide_after(passes.root)).value, None)
        with np.errstate(invalid="ignore"):  # the variance of infinite costs
            estimate = Policy(self.problem, self.stages).estimate(self.task.simulate or DEFAULT_PATHS, seed=seed)
        return Valuation(self.problem.sign * estimate.mean if np.isfinite(estimate.mean) else np.inf, estimate)

    def notes(self) -> list[str]:
        if self.valuation is None:
            return ["The policy was not valued, so there is no objective."]
        if not np.isfinite(self.valuation.value):
            return ["The policy is infeasible on a path that training did not see, so it has no value. Train longer."]
        if self.valuation.estimate is None:
            return ["The objective is the exact value of the policy, on the whole tree."]
        return [f"The objective is the policy's mean on {self.valuation.estimate.paths:,} paths that did not train it."]

    def memory(self) -> dict[str, Any]:
        return {"rng": self.rng.bit_generator.state}

    def resume(self, memory: dict[str, Any]) -> None:
        self.rng.bit_generator.state = memory["rng"]

    def decide_first_stage(self) -> dict[str, float] | None:
        """The published policy's first decisions by name, if that stage is not random."""
        if not self.problem.has_certain_start:
            return None
        first, solved = self.problem.first_nodes[0], self.stages.decide_start(details=True)
        return self.stages.named(first, self.stages.solver(first).decisions(solved)[0]) if solved.feasible[0] else None
