"""What risk measures can reach in a graph.

Everything else leaves out an outcome of probability 0, but a robust measure may move weight to it. So for such a
measure it gets a probability too small to change any sum, and is then an outcome like the others.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxmsp.cost_to_go.risk import CVaR, Expectation, Mixture, RiskMeasure
from jaxmsp.cost_to_go.robust import ModifiedChiSquared, Wasserstein
from jaxmsp.errors import JaxmspWarning, listing
from jaxmsp.model.noise import Noise, Table
from jaxmsp.model.problem import Problem
from jaxmsp_kernels.core.tolerances import VANISHING_PROBABILITY

ROBUST = ModifiedChiSquared, Wasserstein
CONTINUOUS = (*ROBUST, Expectation, CVaR)  # to these a vanishing probability is as good as 0

Branching = tuple[RiskMeasure, Mapping[int, float]]  # a measure, or one part of a mixture, and the edges that it weighs


def as_risk_sees_it(problem: Problem, risk: Sequence[RiskMeasure]) -> Problem:
    """The problem with every outcome that the measures can reach, and with caveats on what they cannot."""
    branchings = list(_branchings(problem, risk))
    if all(type(measure) is Expectation for measure, _ in branchings):
        return problem
    measures_before = defaultdict(list)
    for measure, edges in branchings:
        for number in _followers(edges):
            measures_before[number].append(measure)
    nodes, disputed = list(problem.nodes), []
    for number, measures in sorted(measures_before.items()):
        if any(isinstance(measure, ROBUST) for measure in measures) and (noise := _opened(nodes[number].noise)):
            if all(isinstance(measure, CONTINUOUS) for measure in measures):
                nodes[number] = replace(nodes[number], noise=noise)
            else:
                disputed.append(nodes[number].name)
    if any(new is not old for new, old in zip(nodes, problem.nodes)):
        problem = replace(problem, nodes=tuple(nodes))
    caveats = list(_idle_measures(problem, branchings))
    if disputed:
        caveats.append(
            f"The outcomes of probability 0 at node {listing(disputed, 5)} are left out. One risk measure could move "
            "weight to them, but another must not see them. Give them a small probability to let both."
        )
    if any(isinstance(measure, ModifiedChiSquared) and 0 in edges.values() for measure, edges in branchings):
        caveats.append("ModifiedChiSquared moves no weight to an edge of weight 0. Give it a small one to allow that.")
    for caveat in caveats:
        warnings.warn(caveat, JaxmspWarning, stacklevel=4)
    return replace(problem, caveats=tuple(dict.fromkeys([*problem.caveats, *caveats]))) if caveats else problem


def _branchings(problem: Problem, risk: Sequence[RiskMeasure]) -> Iterator[Branching]:
    for number in np.flatnonzero(problem.depths >= 0).tolist():
        if not problem.is_last(number):
            yield from ((part, problem.nodes[number].successors) for part in _parts(risk[number]))
    yield from ((part, problem.first) for part in _parts(risk[-1]))


def _parts(measure: RiskMeasure) -> list[RiskMeasure]:
    return [part for _, inner in measure.parts for part in _parts(inner)] if type(measure) is Mixture else [measure]


def _followers(edges: Mapping[int, float]) -> list[int]:
    return [number for number, weight in edges.items() if weight > 0]


def _opened(noise: Noise) -> Noise | None:
    """With a vanishing probability in place of each 0; None if there is no 0."""
    blocks = tuple(
        replace(block, probabilities=np.where(block.probabilities > 0, block.probabilities, VANISHING_PROBABILITY))
        if isinstance(block, Table) and not block.probabilities.all()
        else block
        for block in noise.blocks
    )
    return None if blocks == noise.blocks else Noise(blocks)


def _idle_measures(problem: Problem, branchings: Sequence[Branching]) -> Iterator[str]:
    """A sentence for each kind of measure that has no choice at any of its branchings."""
    has_choice: dict[type, bool] = defaultdict(bool)
    for measure, edges in branchings:
        followers = _followers(edges)
        among_nodes = len(followers) > 1 and not isinstance(measure, Wasserstein)
        has_choice[type(measure)] |= among_nodes or any(problem.nodes[node].noise.count > 1 for node in followers)
    for kind in (kind for kind, chooses in has_choice.items() if not chooses and kind is not Expectation):
        if kind is Wasserstein:
            yield (
                "Wasserstein changes nothing here: it moves probability only among one node's outcomes, and each node "
                "that it applies to has one. ModifiedChiSquared and CVaR also weigh the edges of a graph."
            )
        else:
            name = kind.__name__ if kind.__module__.startswith("jaxmsp.") else "Your risk measure"
            yield f"{name} changes nothing here: it weighs what follows its node, and only one outcome can."
