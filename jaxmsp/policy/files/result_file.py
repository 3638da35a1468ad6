"""The StochOptFormat result file: what a policy does on the validation scenarios of its model's file."""

from __future__ import annotations

import json
import os

from jaxmsp import __version__
from jaxmsp.errors import InputError
from jaxmsp.files import atomic_write
from jaxmsp.model.problem import Problem
from jaxmsp.policy.simulation import Simulation


def write_result(path: str | os.PathLike[str], problem: Problem, simulation: Simulation) -> None:
    """`simulation` is of the problem's validation scenarios, with every value kept."""
    if not simulation.feasible.all():
        scenario = simulation.feasible.argmin() + 1
        raise InputError(f"{path}: not written: the policy is infeasible on validation scenario {scenario}.")
    programs = {node.program for node in problem.nodes}
    values = {name: simulation[name] for name in {n for p in programs for n in p.variables + p.randoms}}

    def entry(number: int, stage: int, node: int) -> dict[str, object]:
        program = problem.nodes[node].program
        primal = {name: values[name][number, stage] for name in program.variables + program.randoms}
        return {"objective": simulation.costs[number, stage], "primal": primal}

    document = {
        "problem_sha256_checksum": problem.checksum,
        "description": f"A policy of cuts, evaluated by jaxmsp {__version__}.",
        "scenarios": [
            [entry(number, stage, node) for stage, (node, _) in enumerate(scenario)]
            for number, scenario in enumerate(problem.validation)
        ],
    }
    with atomic_write(path) as file:
        file.write(json.dumps(document, allow_nan=False).encode())
