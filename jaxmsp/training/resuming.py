"""Going on from a policy that was saved, or from one in hand."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import InputError
from jaxmsp.model.domains import state_domains
from jaxmsp.model.problem import Problem
from jaxmsp.policy.files import fingerprint, saving
from jaxmsp.policy.files.archive import FilePath, refusing_damage
from jaxmsp.policy.policy import Policy
from jaxmsp.training.result import Result
from jaxmsp.training.task import Method, Task, Trainer


class Earlier(NamedTuple):
    """The policy that a run goes on from."""

    source: str  # what messages call it
    saved: saving.Saved


def opened(resume: FilePath | Result | Policy, problem: Problem) -> Earlier:
    """A policy in hand is copied from, and stays as it is."""
    if not isinstance(resume, Result | Policy):
        return Earlier(str(resume), saving.read(resume, problem))
    policy = resume.policy if isinstance(resume, Result) else resume
    if policy is None:
        raise InputError("resume: this result has no policy to go on from.")
    fitting = fingerprint.with_structure(problem, fingerprint.of_structure(policy._problem))
    if fitting is None:
        raise InputError(f'resume: this is the policy of another model, "{policy._problem.name}". {saving.NEEDS}')
    origin = policy._origin and replace(policy._origin, memory=deepcopy(policy._origin.memory))
    return Earlier("resume", saving.Saved(list(policy._stages.costs_to_go), origin, deepcopy(policy._upper), fitting))


def hand_over(earlier: Earlier, task: Task, method: Method, trainer: Trainer) -> int:
    """Give the trainer the cuts, and return the iterations behind them.

    The same method from the same initial state also gets its memory, with any upper functions.
    """
    source, saved = earlier
    origin = _resumable(earlier, method)
    trained = task.finite if trainer.sampled else task.given
    with refusing_damage(source):
        before = trained if origin.initial is None else _starting_at(trained, origin.initial)
    if origin.data() != fingerprint.of_data(before, task.risk, task.future_bound):
        unknown_start = " Its file does not record the initial state, so that must be the same too."
        raise InputError(
            f"{source}: the policy was trained on other data, so its cuts would be wrong here. Resuming needs the "
            "same model, risk measure and future bound, and where outcomes are sampled the same --samples and "
            f"--seed.{unknown_start if origin.initial is None else ''} The policy can still be simulated."
        )
    if before is not trained and not origin.proven:
        raise InputError(
            f"{source}: the initial state has changed, and what {method.name} has learned belongs to the old one. "
            "Train afresh, or use a method with valid cuts, such as sddp, which can go on from any initial state."
        )
    if before is not trained and trained.has_integers and not _reaches_the_same(before, trained):
        raise InputError(
            f"{source}: an integer model's cuts hold where its states can go, and from the new initial state they go "
            "elsewhere. Train afresh, or give every state tight bounds."
        )
    _restore_cuts(earlier, task, trainer, 0.0 if before is trained else _fall_of_lower_bounds(task, before, trained))
    if origin.method == method.name and before is trained:
        with refusing_damage(source):
            trainer.resume(origin.memory | ({"upper": saved.upper} if saved.upper else {}))
    return origin.iterations


def _resumable(earlier: Earlier, method: Method) -> saving.Origin:
    source, origin = earlier.source, earlier.saved.origin
    if origin is None:
        raise InputError(f"{source}: these cuts are not known to be valid, so they can be simulated but not resumed.")
    if origin.method != method.name and not (origin.proven and method.has_bound):
        raise InputError(
            f"{source}: the policy was trained by {origin.method:.40}, and {method.name} cannot go on from it: "
            "a sequential method's cuts rest on its own observations, and bound nothing. Resume with that method."
        )
    return origin


def _starting_at(problem: Problem, initial: list[float]) -> Problem:
    """`problem` itself if it starts there."""
    state = np.array(initial, float).reshape(problem.initial.shape)
    return problem if np.allclose(state, problem.initial, rtol=1e-12, atol=0) else replace(problem, initial=state)


def _reaches_the_same(before: Problem, now: Problem) -> bool:
    domains = zip(state_domains(before).values(), state_domains(now).values())
    return all(np.array_equal(old.lower, new.lower) and np.array_equal(old.upper, new.upper) for old, new in domains)


def _fall_of_lower_bounds(task: Task, before: Problem, now: Problem) -> float:
    """A cycle's lower bounds hold at the states that the model can reach, so another start may need lower ones.

    Every cut rests on them with a weight of at most 1, so it holds again once it has fallen as far as any of them.
    """
    looping = [number for cycle in now.cycles for number in cycle.tolist()]
    if not looping:
        return 0.0
    return max(float((task.lower_bounds(before, looping) - task.lower_bounds(now, looping)).max()), 0.0)


def _restore_cuts(earlier: Earlier, task: Task, trainer: Trainer, fall: float) -> None:
    owners = {cost_to_go: number for number, cost_to_go in enumerate(trainer.policy_cuts)}
    for cost_to_go, number in owners.items():
        old = earlier.saved.costs_to_go[number]
        if cost_to_go.parts != old.parts:
            raise InputError(
                f"{earlier.source}: node {task.given.nodes[number].name} was trained with --cuts "
                f"{'multi' if old.parts else 'single'}, and this run's cuts are of the other kind. Resume with that "
                "setting, by a method that has it."
            )
        arrays = old.arrays()  # without its box, which is for decisions alone
        if not task.given.is_last(number):
            arrays["cuts"][:, 0] -= fall
            arrays["floors"][:, 0] -= fall
        cost_to_go.restore(arrays)
        if old.expanded is not None:
            cuts, arrays = Cuts(old.expanded.cuts.states, select=old.select), old.expanded.cuts.arrays()
            arrays["cuts"][:, 0] -= fall
            cuts.restore(arrays)
            cost_to_go.expanded = old.expanded._replace(cuts=cuts)
