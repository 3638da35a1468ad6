"""The schedule that suits a model and the hardware. It does not depend on the backend that the user names."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

from jaxmsp.cost_to_go.risk import is_coherent
from jaxmsp.methods.cutting_plane.on_device import fits_the_device
from jaxmsp.model.problem import Problem
from jaxmsp.passes.integers.cuts import cuts_in_digits
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.whole_tree import is_small, pass_size
from jaxmsp.training.schedule import LARGE_STAGE, Schedule
from jaxmsp.training.task import Task

MANY_STATES = 10  # from here a two-stage model gets a trust region and a cut for each outcome
AUTOMATIC_PARTS = 500  # the most outcomes for that
HUGE_STAGE = 512  # rows after presolve, from which a lane costs far more than a call
ROWS_FOR_A_PIVOT, FEWEST_PIVOTS = 6, 30  # of a large stage's lane at first
GPU_LANES = 4_096  # a batch that hides the cost of the call
STAGES_FOR_A_TEAM, MOST_TEAMS = 6, 8  # each border delays the news from the later stages by an iteration
FEW_TEAMS, MANY_WORKERS = 4, 32  # so few saturate one Python's lock, and so many suggest several processes
PATHS_OF_TEAMS = 6  # at first, on small stages: teams solve lanes at once, but take turns at the Python of each step
GPU_PATHS = 16  # fewer take a GPU as long, and more of a large stage repeat each other
MOST_PATHS, MILP_PATHS = 128, 4  # no batch makes a MILP cheaper


class _Pace(NamedTuple):
    """How a run on a CPU widens. A narrow pass learns more from each lane, and a wide one hides the cost of a call."""

    rows: float  # after presolve: it suits stages of up to so many
    first_paths: int
    cuts_for_a_path: int
    most_paths: int
    lanes: int  # of a node's batch, beyond which a pass need not widen


PACES = (
    _Pace(LARGE_STAGE, 3, 6, MOST_PATHS, 1_500),
    _Pace(3 * LARGE_STAGE, 3, 4, 16, 1_500),
    _Pace(HUGE_STAGE, 1, 6, 16, 1_500),
    _Pace(math.inf, 3, 6, 8, 80),  # its workers share each batch, so they need several paths from the start
)


def default_schedule(passes: Passes) -> Schedule:
    """That of the default method. The others change what they name."""
    stages, problem = passes.stages, passes.stages.problem
    rows = stages.most_rows
    is_large, is_multi = rows > LARGE_STAGE, any(cost_to_go.parts for cost_to_go in stages.costs_to_go)
    evaluates_tree = is_small(problem)
    algorithm, samples_single_cuts = _algorithm(passes, evaluates_tree), not evaluates_tree and not is_multi
    teams = _teams(passes, rows) if algorithm == "sampled" and samples_single_cuts else 1
    pace = next(pace for pace in PACES if rows <= pace.rows)
    most_paths = _most_paths(passes, pace, teams, is_large)
    first_paths = pace.first_paths if is_large or teams == 1 else PATHS_OF_TEAMS
    if problem.has_integers or stages.context.placement.lock_step:
        first_paths = most_paths
    return Schedule(
        algorithm=algorithm,
        cuts="multi" if is_multi else "single",
        backends=tuple(dict.fromkeys(solver.best_backend for solver in stages.solvers)),
        evaluates_tree=evaluates_tree,
        on_device=samples_single_cuts and stages.context.crew.hosts == 1 and fits_the_device(passes),
        workers=stages.context.crew.workers,
        teams=teams,
        first_paths=first_paths,
        cuts_for_a_path=pace.cuts_for_a_path,
        most_paths=most_paths,
        exact_from=_exact_from(problem, is_large),
        first_share=0.2 if is_large else 0.0,
        fewest_outcomes=4 if is_large else 16,
        first_pivots=max(rows / ROWS_FOR_A_PIVOT, FEWEST_PIVOTS) if is_large else None,
        smoothing=0.6 if is_large else 0.0,  # on small stages it lifts the bound too, but the policy gets worse
        path_step=stages.context.crew.workers if rows > HUGE_STAGE else 1,
    )


def prefers_multi_cuts(task: Task) -> bool:
    if task.finite.has_integers or not all(map(is_coherent, task.risk)):
        return False
    return _is_wide(task.finite) and task.finite.branch_count(task.finite.first_nodes[0]) <= AUTOMATIC_PARTS


def _algorithm(passes: Passes, evaluates_tree: bool) -> Literal["sampled", "whole tree", "trust region"]:
    """The whole tree is followed if a sampled pass would solve much of it anyway."""
    problem = passes.stages.problem
    if _is_wide(problem) and not problem.has_integers:
        return "trust region"
    is_shallow = evaluates_tree and pass_size(problem) <= 4 * passes.cases.first_case[-1]
    return "whole tree" if problem.is_two_stage or is_shallow else "sampled"


def _exact_from(problem: Problem, is_large: bool) -> int:
    """Rough cuts save the most on large stages. Elsewhere they end sooner the more stages add up their errors."""
    if problem.has_integers:
        return 0  # beside the MILPs, the relaxations cost too little to save on
    return 1500 if is_large else min(max(20_000 // int(problem.depths.max() + 1), 500), 1000)


def _teams(passes: Passes, rows: int) -> int:
    """A team needs a chain or lattice, and enough of its stages to outweigh the late cuts at its borders.

    Huge LPs cost so much more than the work between two batches that sharing each batch gains more. Teams cannot pass
    on cuts in the digits of integer states.
    """
    stages, context = passes.stages, passes.stages.context
    if rows > HUGE_STAGE or passes.cases.bunchings or not stages.has_a_level_a_depth or cuts_in_digits(stages.problem):
        return 1
    able = context.crew.workers if context.placement.in_place else context.crew.hosts  # a host's devices are one team
    most = MOST_TEAMS if context.crew.workers >= MANY_WORKERS else FEW_TEAMS
    return max(min(able, len(stages.solvers) // STAGES_FOR_A_TEAM, most), 1)


def _is_wide(problem: Problem) -> bool:
    return problem.is_two_stage and len(problem.nodes[problem.first_nodes[0]].program.states) >= MANY_STATES


def _most_paths(passes: Passes, pace: _Pace, teams: int, is_large: bool) -> int:
    """A pass widens until a node's batch hides the cost of calling a kernel, and further if many workers share it."""
    context, outcomes = passes.stages.context, int(passes.cases.degrees.max())
    if passes.stages.problem.has_integers:
        return max(MILP_PATHS, context.crew.workers // 4)
    if context.placement.lock_step:
        filling = min(max(-(-GPU_LANES // outcomes), GPU_PATHS), MOST_PATHS)
        return len(context.placement.devices) * (GPU_PATHS if is_large else filling)
    return min(pace.most_paths, -(-pace.lanes // outcomes)) * math.isqrt(max(context.crew.workers // teams, 1))
