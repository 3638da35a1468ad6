"""A node's fitted processes, which users know by their own values: an inflow, not its noise; a price, not its node."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmsp.errors import InputError, listing
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, element_names

if TYPE_CHECKING:  # fitting needs much of SciPy, which no other run should wait for
    from jaxmsp.processes.autoregressive import PeriodicAR
    from jaxmsp.processes.markov import Label, MarkovChain


class Autoregression(NamedTuple):
    """A `PeriodicAR` at one node, with the names of the elements that it declared there."""

    name: str
    process: PeriodicAR
    t: int
    values: list[str]
    noise: list[str]
    lags: list[str]

    def lags_in(self, node: Node, states: Floats) -> Floats:
        """Its part of the node's incoming states, which lie along the last axis."""
        return states[..., [node.program.incoming.index(lag) for lag in self.lags]]


def autoregressions(node: Node) -> list[Autoregression]:
    def elements(name: str) -> list[str]:
        return element_names(name, node.program.shapes.get(name, (0,)))

    return [
        Autoregression(name, process, t, elements(name), elements(f"{name}_noise"), elements(f"{name}_lags"))
        for name, (process, t) in node.processes.items()
        if hasattr(process, "noise_for")
    ]


def chains(node: Node) -> dict[str, tuple[MarkovChain, Label]]:
    return {name: (process, label) for name, (process, label) in node.processes.items() if hasattr(process, "distance")}


def nearest(problem: Problem, candidates: Iterable[int], seen: Mapping[str, Floats]) -> int | None:
    """The candidate that lies nearest to the values of its chains. None unless those settle the node."""
    distances, places = {}, {}
    for number in candidates:
        own = {name: entry for name, entry in chains(problem.nodes[number]).items() if name in seen}
        if not own:
            return None
        distances[number] = sum(float(chain.distance(label, seen[name])) for name, (chain, label) in own.items())
        places[number] = [label for _, label in own.values()]
    if not distances:
        return None
    best = min(distances, key=distances.__getitem__)
    return best if list(places.values()).count(places[best]) == 1 else None


def node_to_decide_at(problem: Problem, label: object, random: Mapping[str, object] | None) -> int:
    """The node of this label. In a chain the number of a stage will do, with the value that picks its node."""
    if not isinstance(label, int | np.integer) or label in problem.numbers:
        return problem.number(label)
    at_stage = {
        number: names
        for number, node in enumerate(problem.nodes)
        if (names := [name for name, (_, (stage, _)) in chains(node).items() if stage == label])
    }
    if not at_stage:
        return problem.number(label)
    first, names = next(iter(at_stage.items()))
    seen = {name: _one_step(problem.nodes[first], name, random[name]) for name in names if random and name in random}
    if (number := nearest(problem, at_stage, seen)) is None:
        wanted = listing([f'"{name}"' for name in names])
        raise InputError(f"Stage {label} has several nodes. Name one, or give the value of {wanted} that picks it.")
    return number


def _one_step(node: Node, name: str, value: object) -> Floats:
    shape = node.program.shapes.get(name, ())
    try:
        step = np.asarray(value, float)
    except (TypeError, ValueError):
        step = np.array(np.nan)
    if step.shape != shape or not np.isfinite(step).all():
        raise InputError(
            f'To pick a node, "{name}" must be one finite value of shape {shape}, not {value!r:.80}. '
            "For a batch, name the node."
        )
    return step.ravel()
