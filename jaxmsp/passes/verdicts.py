"""From what a run met to what is true of the model: an unbounded lane alone does not make the model unbounded."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxmsp.backends.choice import Backend
from jaxmsp.cost_to_go.risk import CVaR, Expectation, Mixture, RiskMeasure
from jaxmsp.errors import InputError, JaxmspError, NoOptimumError
from jaxmsp.lp.exact_milp import solve_whole
from jaxmsp.lp.form import LP
from jaxmsp.model.derived import without_costs
from jaxmsp.model.extensive import extensive_form, tree_size
from jaxmsp.model.problem import Problem
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.recession import Recession
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.passes.unbounded_states import FAR_RAY_COLUMNS
from jaxmsp.passes.whole_tree import is_small
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.stages import Stages, open_context
from jaxmsp.training.task import Method, Task

MOST_MILP_VERTICES = 2_000  # of an integer model whose feasibility is settled by its extensive form
FEASIBILITY_WALKS = 200
WALK_LANES = 5_000  # in one walk through a tree that is too large to follow whole
CLEAN_WALKS = 3  # of such a tree in a row, after which the search for an infeasible path ends


def verdict(task: Task, method: Method, met: NoOptimumError) -> JaxmspError:
    """The error for the user, when a run has `met` an infeasible first stage or a lane with a ray."""
    if met.status == "unbounded" and method.gives_policy:
        try:
            is_feasible = (_has_whole_solution if task.finite.has_integers else _proves_feasible)(task.finite)
        except NoOptimumError as infeasible:
            return _said_of_sample(task, infeasible)
        decisive = all(map(_weighs_every_outcome, task.risk))
        if not decisive and Recession(task.finite, task.risk).ray_from_root(FAR_RAY_COLUMNS) is None:
            return InputError(
                f"{met}\nThe risk measure can give that outcome no weight, so the model may still have an optimum. "
                "But a policy has no best decision there. Give the variable a bound, or use --method extensive."
            )
        if not is_feasible:
            met = NoOptimumError(
                "unbounded",
                f"{met}\nSo there is no optimum. The tree is too large to try every path: all that were tried are "
                "feasible, but if another is not, the model is infeasible instead.",
            )
    elif not method.has_bound:  # a sequential method draws from the model itself
        return met
    return _said_of_sample(task, met)


def _weighs_every_outcome(measure: RiskMeasure) -> bool:
    if isinstance(measure, Mixture):
        return any(_weighs_every_outcome(part) for _, part in measure.parts)
    return isinstance(measure, Expectation) or (isinstance(measure, CVaR) and measure.weight < 1)


def _said_of_sample(task: Task, error: NoOptimumError) -> NoOptimumError:
    if task.finite is task.given:
        return error
    if error.status == "infeasible":
        meaning = "Its outcomes are among the model's own, so the model is infeasible too."
    else:
        meaning = "The model as given may have an optimum, if the sample misses a rare outcome. Try a larger one."
    return NoOptimumError(error.status, f"{error}\nThis verdict is on a sample of the outcomes (--samples). {meaning}")


def _has_whole_solution(problem: Problem) -> bool:
    """Whether an integer model is known to be feasible. Raises NoOptimumError if it is known not to be."""
    if tree_size(problem) > MOST_MILP_VERTICES:
        return False
    form = extensive_form(problem)
    lp = LP(np.zeros(len(form.cost)), form.lower, form.upper, form.matrix.tocsr(), form.row_lower, form.row_upper)
    found = solve_whole(lp, form.integers, lambda: None)
    if found.verdict == "infeasible":
        raise NoOptimumError(
            "infeasible", "The model is infeasible: no whole values meet the constraints on every path."
        )
    return found.upper < np.inf


def _proves_feasible(problem: Problem) -> bool:
    """Whether a policy was found that is feasible on every path. Raises the diagnosis of an infeasible problem."""
    programs = {program: without_costs(program) for program in {node.program for node in problem.nodes}}
    costless = replace(problem, nodes=tuple(replace(node, program=programs[node.program]) for node in problem.nodes))
    stages = Stages(costless, open_context(Backend("highs")))
    for cost_to_go in stages.costs_to_go:
        if not cost_to_go.bounded:
            cost_to_go.add_lower_bound(0.0)
    passes = Passes(Cases(stages, averaged=True), [Expectation()] * (len(problem.nodes) + 1))
    width = np.inf if is_small(problem) else max(WALK_LANES // passes.cases.degrees.sum(), 1)
    rng, clean = np.random.default_rng(0), 0
    for _ in range(FEASIBILITY_WALKS):
        visits, feasible, whole = _walk(passes, width, rng)
        clean = clean + 1 if feasible else 0
        if feasible and (whole or clean == CLEAN_WALKS):
            return whole
        if not feasible:
            for trial in reversed(visits):
                passes.cut(trial, *passes.expand(trial))
    raise JaxmspError("The model has no optimum, but whether it is infeasible or unbounded could not be settled.")


def _walk(passes: Passes, width: float, rng: np.random.Generator) -> tuple[list[TrialPoints], bool, bool]:
    """Follow the policy through all outcomes, from at most `width` states of each node.

    Returns the visits, whether all their lanes were feasible, and whether no state was left out.
    """
    seen, counts = set[tuple[int, bytes]](), Counter[int]()
    visits, feasible, whole = list[TrialPoints](), True, True
    waiting = [passes.solve_root()[1]]
    while waiting:
        lanes = waiting.pop(0)
        feasible &= bool(lanes.feasible.all())
        for _, onward in lanes.onward:
            chosen = []
            for entry in rng.permutation(len(onward.nodes)).tolist():
                node = int(onward.nodes[entry])
                key = node, onward.states[entry].tobytes()
                if key in seen:
                    continue
                if counts[node] >= width:
                    whole = False
                    continue
                seen.add(key)
                counts[node] += 1
                chosen.append(entry)
            if chosen:
                visits.append(onward.only(chosen))
                waiting.append(passes.expand(visits[-1])[1])
    return visits, feasible, whole
