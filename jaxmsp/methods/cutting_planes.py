"""What the DOASA family and the deterministic bounds share: stages with cuts, and the bound at the root."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.methods.passes import Passes
from jaxmsp.methods.strays import Strays
from jaxmsp.methods.task import Task, Trainer
from jaxmsp.model.problem import Problem
from jaxmsp.policy.policy import Policy
from jaxmsp.stage.cases import Cases
from jaxmsp.stage.stages import Stages, first_cuts

ROUNDING = 1e-11  # of a typical cost
MOST_PARTS = 2000  # each cut is a dense row with an entry for every part


def branch_counts(problem: Problem) -> list[int]:
    """The number of outcomes that can follow each node; 0 where the node is never reached."""
    return [
        sum(int(problem.nodes[n].noise.count) for n, weight in node.successors.items() if weight > 0)
        if depth >= 0
        else 0
        for node, depth in zip(problem.nodes, problem.depths)
    ]


class CuttingPlanes(Trainer):
    def __init__(self, task: Task, multi: bool = False) -> None:
        self.task, self.problem, self.rng = task, task.finite, task.rng()
        self.sampled = self.problem is not task.given
        parts = [count if count > 1 else 0 for count in branch_counts(self.problem)] if multi else None
        if parts and max(parts) > MOST_PARTS:
            raise InputError(
                f"--cuts multi takes up to {MOST_PARTS:,} outcomes after a node, not {max(parts):,}. "
                "Use --cuts single or --samples."
            )
        self.stages = Stages(self.problem, task.workshop, first_cuts(self.problem, parts))
        self.rounding = ROUNDING * self.stages.cost_unit
        self.passes = Passes(Cases(self.stages, averaged=task.risk_neutral and not multi), task.risk)
        self.strays = Strays(self.passes)
        if looping := [number for cycle in self.problem.cycles for number in cycle.tolist()]:
            for number, floor in zip(looping, task.floors(self.problem, looping)):
                self.stages.futures[number].add_floor(floor)

    def begin(self) -> None:
        """Solve the first nodes, which gives the bound and the first stage's decision."""
        self.branches, self.first, self.first_stage = self.passes.begin()
        self.lower = max(self.lower, float(self.passes.average(self.passes.root, self.branches, self.first.bound)[0]))

    def abandon(self) -> None:
        if sum(self.problem.nodes[node].noise.count for node, weight in self.problem.first.items() if weight > 0) == 1:
            self.begin()  # one lane, whose cuts may have changed

    def policy(self) -> Policy:
        return Policy(self.task.given, self.stages)

    def memory(self) -> dict[str, Any]:
        return {"lower": self.lower if np.isfinite(self.lower) else None, "rng": self.rng.bit_generator.state}

    def resume(self, memory: dict[str, Any]) -> None:
        self.lower = -np.inf if memory.get("lower") is None else memory["lower"]
        self.rng.bit_generator.state = memory.get("rng", self.rng.bit_generator.state)
