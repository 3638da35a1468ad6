"""Going on from a policy that was saved, or from one in hand."""

from __future__ import annotations

from collections.abc import Container
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import InputError
from jaxmsp.model.domains import state_domains
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools, Ints
from jaxmsp.policy.files import fingerprint, saving
from jaxmsp.policy.files.archive import FilePath, refusing_damage
from jaxmsp.policy.files.outline import ABSENT, Contents, first_difference
from jaxmsp.policy.policy import Policy
from jaxmsp.training.overlap import Overlap, following, holders
from jaxmsp.training.result import Result
from jaxmsp.training.task import Method, Task, Trainer
from jaxmsp_kernels.core.tolerances import NOISE

OTHER_DATA = "the policy was trained on other data, so its cuts would be wrong here"
WAY_OUT = "Its trial states can still start this run, with --warm-start."


class Earlier(NamedTuple):
    """The policy that a run goes on from."""

    source: str  # what messages call it
    saved: saving.Saved
    is_known: Bools  # for each node, whether the policy has it


def stored_in(source: FilePath | Result | Policy, problem: Problem, argument: str) -> tuple[str, saving.Stored]:
    """What messages call a policy, and the policy."""
    if not isinstance(source, Result | Policy):
        return str(source), saving.opened(source, problem)
    policy = source.policy if isinstance(source, Result) else source
    if policy is None:
        raise InputError(f"{argument}: this result has no policy to go on from.")
    return argument, policy._stored()


def opened(resume: FilePath | Result | Policy, problem: Problem) -> Earlier:
    """A policy in hand is copied from, and stays as it is."""
    source, stored = stored_in(resume, problem, "resume")
    origin = stored.origin and replace(stored.origin, memory=deepcopy(stored.origin.memory))
    stored = stored._replace(origin=origin, upper=deepcopy(stored.upper))
    another = f'{source}: this is the policy of another model, "{stored.name:.80}"'
    if origin is None or origin.contents is None:
        return Earlier(source, stored.for_deciding(problem, another), np.ones(len(problem.nodes), bool))
    problem, contents = fingerprint.with_structure(problem, stored.structure) or problem, origin.contents()
    overlap = Overlap(problem, stored.outline, contents)
    if stored.other_sense(problem) or (places := overlap.places()) is None:
        closest = overlap.closest()
        if found := stored.other_sense(problem) or overlap.other_structure(closest):
            raise InputError(f"{another}: {found}. {saving.NEEDS}")
        raise InputError(f"{source}: {OTHER_DATA}: {overlap.other_data(closest)}. {WAY_OUT}")
    identities = tuple(contents.at(places).identities.tolist())
    return Earlier(source, stored.at(places, replace(problem, sample_numbers=identities)), places != ABSENT)


def contents_of(task: Task, trained: Problem) -> Contents:
    floors = np.full(len(trained.nodes), np.nan)
    looping = [number for cycle in trained.cycles for number in cycle.tolist()]
    if looping and not trained.is_saddle:
        floors[looping] = task.lower_bounds(trained, looping)
    return Contents.of(task.given, trained, task.risk, task.future_bound, floors)


def hand_over(earlier: Earlier, task: Task, method: Method, trainer: Trainer) -> int:
    """Give the trainer the cuts, and return the iterations behind them.

    The same method from the same initial state also gets its memory, with any upper functions.
    """
    source, saved, _ = earlier
    origin = _resumable(earlier, method)
    trained = task.finite if trainer.sampled else task.given
    with refusing_damage(source):
        before = trained if origin.initial is None else _starting_at(trained, origin.initial)
    has_other_data = before is None or origin.data() != fingerprint.of_data(before, task.risk, task.future_bound)
    if has_other_data or before is not trained:  # the floors of saddle cuts hold where the states could go then
        trained.require_convex(f"{source}: resuming with other data, samples or initial states", "Train afresh.")
    if before is None or has_other_data:
        _hand_to_a_later_run(earlier, origin, task, trained, trainer)
        return origin.iterations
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
    fall = 0.0 if before is trained else _fall_of_lower_bounds(task, before, trained)
    _restore_cuts(earlier, task, trainer, fall, np.flatnonzero(earlier.is_known))
    if origin.method == method.name and before is trained:
        with refusing_damage(source):
            trainer.resume(origin.memory | ({"upper": saved.upper} if saved.upper else {}))
    return origin.iterations


def _hand_to_a_later_run(
    earlier: Earlier, origin: saving.Origin, task: Task, trained: Problem, trainer: Trainer
) -> None:
    """The model has another start. `opened` has compared all that follows it, but for this run's settings."""
    if origin.contents is None:
        unknown_start = " Its file does not record the initial state, so that must be the same too."
        raise InputError(
            f"{earlier.source}: {OTHER_DATA}. A file of this age needs the same model, risk measure and future bound, "
            "and where outcomes are sampled the same --samples and --seed."
            f"{unknown_start if origin.initial is None else ''} {WAY_OUT}"
        )
    then, now = origin.contents(), contents_of(task, trained)
    has_cuts = holders(trained, then)
    is_resampled = following(trained, has_cuts) & (then.samples != now.samples)
    differences = {
        "another --samples or --seed gives node {} another sample": is_resampled,
        "the risk measure or the future bound after node {} is another": has_cuts & (then.measures != now.measures),
    }
    if found := first_difference(trained, differences):
        raise InputError(f"{earlier.source}: {OTHER_DATA}: {found}. {WAY_OUT}")
    if not origin.proven or trained.has_integers:
        kind = "an integer model" if origin.proven else origin.method
        raise InputError(
            f"{earlier.source}: {OTHER_DATA}: the model starts in another way, and the cuts of {kind:.40} belong to "
            "the start that they were made from. Train afresh."
        )
    fall = float(np.nanmax(np.append((then.floors - now.floors)[has_cuts], 0.0)))
    is_changed = (then.programs != now.programs) | (then.noises != now.noises)
    _restore_cuts(earlier, task, trainer, fall, np.flatnonzero(has_cuts), np.flatnonzero(is_changed))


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


def _starting_at(problem: Problem, initial: list[float]) -> Problem | None:
    """`problem` itself if it starts there, and None if its first stage has other states."""
    state = np.array(initial, float)
    if state.shape != problem.initial.shape:
        return None
    return problem if np.allclose(state, problem.initial, rtol=NOISE, atol=0) else replace(problem, initial=state)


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


def _restore_cuts(
    earlier: Earlier, task: Task, trainer: Trainer, fall: float, nodes: Ints, changed: Container[int] = ()
) -> None:
    """A floor holds within its node's own bounds, so a node whose own data have `changed` keeps this run's floors."""
    costs_to_go = trainer.policy_cuts
    owners = {costs_to_go[number]: number for number in nodes.tolist() if costs_to_go}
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
        if number in changed:
            arrays["floors"] = cost_to_go.arrays()["floors"]
        cost_to_go.restore(arrays)
        if old.expanded is not None:
            cuts, arrays = Cuts(old.expanded.cuts.states, select=old.select), old.expanded.cuts.arrays()
            arrays["cuts"][:, 0] -= fall
            cuts.restore(arrays)
            cost_to_go.expanded = old.expanded._replace(cuts=cuts)
