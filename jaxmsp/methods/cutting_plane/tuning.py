"""What the default method chooses: its algorithm, the width of its passes, and how inexact its early cuts are.

No choice affects the validity of a cut, and none depends on a clock.
"""

from __future__ import annotations

import numpy as np

from jaxmsp.cost_to_go.risk import is_coherent
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Ints
from jaxmsp.passes.cut_generators import Sample
from jaxmsp.passes.passes import Passes, TrialPoints
from jaxmsp.passes.whole_tree import is_small, pass_size
from jaxmsp.stages.cases import Branches
from jaxmsp.stages.solver import StageSolver
from jaxmsp.training.task import Task

MANY_STATES = 10  # from here a two-stage model gets a trust region and a cut for each outcome
AUTOMATIC_PARTS = 500  # the most outcomes for that
LARGE_STAGE = 40  # rows after presolve, from which a lane costs far more than the stored dual that could bound it
FEWEST_OUTCOMES, FEWEST_LARGE_OUTCOMES = 16, 4
LARGE_SHARE = 0.25
EXACT_FROM_CUTS = 1000  # the share of the outcomes that is solved is the cuts over this; past a half, all are
FIRST_EFFORT, ROWS_FOR_A_PIVOT = 30, 6  # a lane's pivots at first: this many, or one for so many rows
EFFORT_DOUBLES = 200  # cuts
FIRST_GAP, GAP_NARROWS = 1e-4, 150  # for a backend that does not pivot: a tenth as wide after each so many cuts
CUTS_PER_PATH = 6  # early cuts are crude, and many from one pass mostly repeat each other
FIRST_PATHS, MOST_PATHS, DEAR_PATHS = 3, 128, 8  # the last holds on a CPU where lanes cost more than calls
MILP_PATHS = 4  # no batch makes a MILP cheaper
GPU_LANES, SIMPLEX_LANES, OTHER_LANES = 50_000, 1_500, 80  # a batch that hides the cost of the call


def is_shallow(passes: Passes) -> bool:
    """Whether a sampled pass would solve much of the tree anyway."""
    problem = passes.stages.problem
    return problem.is_two_stage or (is_small(problem) and pass_size(problem) <= 4 * passes.cases.first_case[-1])


def is_wide(problem: Problem) -> bool:
    return problem.is_two_stage and len(problem.nodes[problem.first_nodes[0]].program.states) >= MANY_STATES


def prefers_multi_cuts(task: Task) -> bool:
    if not task.context.takes_many_parts or task.finite.has_integers or not all(map(is_coherent, task.risk)):
        return False
    return is_wide(task.finite) and task.finite.branch_count(task.finite.first_nodes[0]) <= AUTOMATIC_PARTS


def useful_paths(passes: Passes) -> int:
    """More paths as the cuts grow, until a node's batch is wide enough to hide the cost of calling a kernel."""
    if passes.stages.problem.has_integers:
        return MILP_PATHS
    stages, paths = passes.stages, FIRST_PATHS + _most_cuts(passes) // CUTS_PER_PATH
    if stages.context.placement.platform != "cpu":
        most, lanes = MOST_PATHS, GPU_LANES
    elif stages.solvers[-1].offer.reuses_bases:
        most, lanes = DEAR_PATHS if _is_large(passes) else MOST_PATHS, SIMPLEX_LANES
    else:
        most, lanes = DEAR_PATHS, OTHER_LANES
    paths = min(paths, most, -(-lanes // int(passes.cases.degrees.max())))
    return paths + paths % 2 if _is_large(passes) else paths  # a large forward lane keeps a thread busy by itself


def explores(passes: Passes) -> bool:
    """Whether the forward pass may save the pivots that break ties as the policy does."""
    early = _most_cuts(passes) < EXACT_FROM_CUTS / 2
    return early and passes.stages.context.backend.name == "auto" and _is_large(passes)


def early_sample(
    passes: Passes, rng: np.random.Generator, trial: TrialPoints, taken: Ints, branches: Branches
) -> Sample | None:
    """An evenly spread share of the branches, which stop early on a large stage. Both grow with the node's cuts.

    On a small stage, a backend that the user names solves every branch.
    """
    cuts = len(passes.stages.costs_to_go[trial.nodes[0]].points)
    solver = passes.stages.solver(passes.cases.nodes[branches.cases[0]])
    share = _share(solver, cuts, branches.starts[1])
    if share > 0.5 or (passes.stages.context.backend.name != "auto" and solver.basis_size <= LARGE_STAGE):
        return None
    chosen = (share * np.arange(len(branches.cases)) + rng.random(len(taken))[branches.parents]) % 1 < share
    if solver.basis_size <= LARGE_STAGE:
        return Sample(chosen)
    first_effort = max(solver.basis_size / ROWS_FOR_A_PIVOT, FIRST_EFFORT)
    return Sample(chosen, np.ceil(first_effort * 2 ** (cuts / EFFORT_DOUBLES)), FIRST_GAP / 10 ** (cuts // GAP_NARROWS))


def _share(solver: StageSolver, cuts: int, outcomes: int) -> float:
    if solver.basis_size <= LARGE_STAGE:
        return max(cuts / EXACT_FROM_CUTS, FEWEST_OUTCOMES / outcomes)
    share = max(cuts / EXACT_FROM_CUTS, min(LARGE_SHARE, FEWEST_OUTCOMES / outcomes), FEWEST_LARGE_OUTCOMES / outcomes)
    return share if solver.backend_name == solver.best_backend else share / 2  # until a kernel pays, lanes are dear


def _most_cuts(passes: Passes) -> int:
    return max(len(cost_to_go.points) for cost_to_go in passes.stages.costs_to_go)


def _is_large(passes: Passes) -> bool:
    return any(solver.basis_size > LARGE_STAGE for solver in passes.stages.solvers)
