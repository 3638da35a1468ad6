"""The DOASA family (Philpott and Guan): one loop, and presets that differ in two choices.

One choice is which scenarios go forward, the other which outcomes are solved going backward.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane.doasa_loop import Loop, Scheme
from jaxmsp.model.program import Bools
from jaxmsp.passes.forward import Step, Trace, follow
from jaxmsp.passes.passes import Passes, TrialPoints
from jaxmsp.stages.cases import Branches
from jaxmsp.stages.solver import StageSolver
from jaxmsp.training.task import Method, Task

LARGE_STAGE = 40  # rows after presolve, from which a lane costs far more than the stored dual that could bound it
FEWEST_OUTCOMES, FEWEST_LARGE_OUTCOMES = 16, 4
LARGE_SHARE = 0.25
EXACT_FROM_CUTS = 1000  # the share of the outcomes that is solved is the cuts over this; past a half, all are
FIRST_EFFORT, ROWS_FOR_A_PIVOT = 30, 6  # a lane's pivots at first: this many, or one for so many rows
EFFORT_DOUBLES = 200  # cuts
CUTS_PER_PATH = 6  # early cuts are crude, and many from one pass mostly repeat each other
FIRST_PATHS, MOST_PATHS, DEAR_PATHS = 3, 128, 8  # the last holds on a CPU where lanes cost more than calls
GPU_LANES, SIMPLEX_LANES, OTHER_LANES = 50_000, 1_500, 80  # a batch that hides the cost of the call


@dataclass(frozen=True, kw_only=True)
class _Preset(Method, Scheme):
    cuts: str = "auto"  # "single", or "multi" for one cut for each outcome
    regularise: bool | None = None  # hold a two-stage model's first decision in a trust region

    def __post_init__(self) -> None:
        if self.cuts not in ("auto", "single", "multi"):
            raise InputError(f'cuts must be "auto", "single" or "multi", not {self.cuts!r}.')
        for name in {"paths", "outcomes", "states", "scenarios"} & {field.name for field in fields(self)}:
            count = getattr(self, name)
            if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
                raise InputError(f"{name} must be a whole number of at least 1, not {count!r}.")

    def start(self, task: Task) -> Loop:
        return Loop(task, self)


@dataclass(frozen=True, kw_only=True)
class SDDP(_Preset):
    """Independent paths forward and every outcome backward (Algorithm 1 of Gangammanavar and Sen)."""

    name: ClassVar[str] = "sddp"
    learns_from_whole_tree: ClassVar[bool] = True
    paths: int | None = None

    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace:
        return follow(passes, self.paths or _useful_paths(passes), rng)


@dataclass(frozen=True, kw_only=True)
class Automatic(SDDP):
    """SDDP whose early cuts are inexact: later ones will replace them, so they are not worth every outcome's LP.

    A node solves an evenly spread share of its outcomes, and on a large stage it stops their pivots early. The share
    and the pivots grow with its cuts, until every outcome is solved exactly. A backend that the user names solves
    everything from the start.
    """

    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace:
        early = _most_cuts(passes) < EXACT_FROM_CUTS / 2 and passes.stages.context.backend.name == "auto"
        return follow(passes, self.paths or _useful_paths(passes), rng, exploring=early and _is_large(passes))

    def solved(self, passes: Passes, step: Step, branches: Branches, rng: np.random.Generator) -> Bools | None:
        cuts = len(passes.stages.costs_to_go[step.trial.nodes[0]].points)
        solver, outcomes = _next_solver(passes, branches), branches.starts[1]
        share = max(cuts / EXACT_FROM_CUTS, FEWEST_OUTCOMES / outcomes)
        if solver.basis_size > LARGE_STAGE:
            share = max(
                cuts / EXACT_FROM_CUTS, min(LARGE_SHARE, FEWEST_OUTCOMES / outcomes), FEWEST_LARGE_OUTCOMES / outcomes
            )
            if solver.backend_name != solver.best_backend:  # these lanes are few, but dear
                share /= 2
        if share > 0.5 or passes.stages.context.backend.name != "auto":
            return None
        return (share * np.arange(len(branches.cases)) + rng.random(len(step.taken))[branches.parents]) % 1 < share

    def effort(self, passes: Passes, step: Step, branches: Branches) -> float:
        size, cuts = (
            _next_solver(passes, branches).basis_size,
            len(passes.stages.costs_to_go[step.trial.nodes[0]].points),
        )
        if size <= LARGE_STAGE:
            return np.inf
        return np.ceil(max(size / ROWS_FOR_A_PIVOT, FIRST_EFFORT) * 2 ** (cuts / EFFORT_DOUBLES))

    def thorough(self) -> Scheme:
        return SDDP(cuts=self.cuts, regularise=self.regularise, paths=self.paths)


def _useful_paths(passes: Passes) -> int:
    """More paths as the cuts grow, until a node's batch is wide enough to hide the cost of calling a kernel."""
    stages, paths = passes.stages, FIRST_PATHS + _most_cuts(passes) // CUTS_PER_PATH
    if stages.context.placement.platform != "cpu":
        most, lanes = MOST_PATHS, GPU_LANES
    elif stages.solvers[-1].offer.reuses_bases:
        most, lanes = DEAR_PATHS if _is_large(passes) else MOST_PATHS, SIMPLEX_LANES
    else:
        most, lanes = DEAR_PATHS, OTHER_LANES
    paths = min(paths, most, -(-lanes // int(passes.cases.degrees.max())))
    return paths + paths % 2 if _is_large(passes) else paths  # a large forward lane keeps a thread busy by itself


def _most_cuts(passes: Passes) -> int:
    return max(len(cost_to_go.points) for cost_to_go in passes.stages.costs_to_go)


def _is_large(passes: Passes) -> bool:
    return any(solver.basis_size > LARGE_STAGE for solver in passes.stages.solvers)


def _next_solver(passes: Passes, branches: Branches) -> StageSolver:
    return passes.stages.solver(passes.cases.nodes[branches.cases[0]])


@dataclass(frozen=True, kw_only=True)
class DOASA(_Preset):
    """Independent paths forward. Backward, a sample of `outcomes` is solved at each state; by default a quarter.

    With `scenarios`, that many paths are drawn once and followed in every iteration (sections 3.2 and 3.3). That
    breaks the forward pass sampling property, so the run may stall short of the optimum.
    """

    name: ClassVar[str] = "doasa"
    paths: int = 1
    outcomes: int | None = None
    scenarios: int | None = None

    @property
    def can_converge(self) -> bool:
        return self.scenarios is None

    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace:
        if self.scenarios is None:
            return follow(passes, self.paths, rng)
        same_stream = np.random.default_rng(rng.bit_generator.seed_seq)  # type: ignore[arg-type]
        return follow(passes, self.scenarios, same_stream)._replace(costs=np.empty(0))  # they are no fair sample

    def solved(self, passes: Passes, step: Step, branches: Branches, rng: np.random.Generator) -> Bools:
        ranks = np.argsort(branches.parents + rng.random(len(branches.parents))) - branches.starts[branches.parents]
        return ranks < (self.outcomes or -(-np.diff(branches.starts)[branches.parents] // 4))


@dataclass(frozen=True, kw_only=True)
class CUPPS(_Preset):
    """Chen and Powell's method: going backward, only the outcome of the forward pass is solved."""

    name: ClassVar[str] = "cupps"
    paths: int = 1

    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace:
        return follow(passes, self.paths, rng)

    def solved(self, passes: Passes, step: Step, branches: Branches, rng: np.random.Generator) -> Bools:
        return branches.cases == step.taken[branches.parents]


@dataclass(frozen=True, kw_only=True)
class AND(_Preset):
    """Donohue and Birge's abridged nested decomposition: at each stage `paths` outcomes are solved, and the pass
    branches from only a few `states` among their solutions. Every outcome is solved backward."""

    name: ClassVar[str] = "and"
    paths: int = 8
    states: int = 2

    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace:
        def branch(trial: TrialPoints) -> TrialPoints:
            return trial.only(np.resize(rng.permutation(len(trial.nodes))[: self.states], len(trial.nodes)))

        return follow(passes, self.paths, rng, branch)


@dataclass(frozen=True, kw_only=True)
class ReSa(_Preset):
    """Hindsberger and Philpott's reduced sampling: many `paths` forward, and cuts at only a few `states` of each
    stage, drawn anew for each. Every outcome is solved backward."""

    name: ClassVar[str] = "resa"
    paths: int = 16
    states: int = 2

    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace:
        trace = follow(passes, self.paths, rng)
        return trace._replace(
            steps=[step.only(rng.permutation(len(step.taken))[: self.states]) for step in trace.steps]
        )
