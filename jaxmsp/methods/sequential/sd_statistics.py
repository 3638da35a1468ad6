"""How good an incumbent is: the bootstrap test within one run, and the interval for the gap across several."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmsp.cost_to_go.affine import heights_at
from jaxmsp.methods.sequential.sd_run import Run
from jaxmsp.methods.sequential.trainer import STANDARD_ERRORS, Valuation
from jaxmsp.model.program import Floats
from jaxmsp.policy.estimate import Estimate
from jaxmsp.summaries import rounded
from jaxmsp_kernels.core.tolerances import PROXIMAL_GAP

RESAMPLES, PASSING = 20, 19  # the bootstrap test asks for 95%
TEST_WEIGHT = 0.1  # the most in the bootstrap test, since a stiff proximal term sees no gain anywhere
LOWER_ROUNDS, LOWER_GAP = 200, 1e-4  # the search for a lower estimate ends after so many LPs, or this close
INWARD = 0.1  # that search also cuts this share of the way from its best state to the LP's, which steadies it


@dataclass(frozen=True)
class Replications:
    """What independent runs say about the optimum, in the model's own sense. None of it is a proof."""

    count: int
    optimistic: Estimate  # of a value that is no worse than the optimum: a lower estimate, for a minimum
    value: float  # of the returned decision, which is the mean of the incumbents
    value_half_width: float  # 0 if the value is exact
    gap: float  # with 95% confidence, the decision is worse than the optimum by between 0 and this

    @staticmethod
    def of(lower_estimates: list[float], valuation: Valuation, sign: float) -> Replications:
        """Each interval fails on the side that matters with 2.5%, so both hold with at least 95%."""
        optimistic = Estimate.of(sign * np.array(lower_estimates))
        half_width = valuation.estimate.half_width if valuation.estimate else 0.0
        gap = max(valuation.value - sign * optimistic.mean, 0.0) + half_width + optimistic.half_width
        return Replications(len(lower_estimates), optimistic, sign * valuation.value, half_width, gap)

    def __str__(self) -> str:
        return (
            f"{self.count} replications estimate that the optimum is no better than {self.optimistic.mean:.8g} ± "
            f"{rounded(self.optimistic.half_width, 3)}. Their mean decision has the value {self.value:.8g} ± "
            f"{rounded(self.value_half_width, 3)}, so its optimality gap is between 0 and "
            f"{rounded(self.gap, 3)}, at 95%."
        )


def passes_bootstrap(run: Run, tolerance: float, rng: np.random.Generator) -> bool:
    """Whether the master problem sees little to gain over the incumbent, however the observations are redrawn."""
    counts, incumbent = run.table.counts, run.incumbent
    redrawn = rng.multinomial(counts.sum(), counts / counts.sum(), RESAMPLES)
    cuts = run.cuts_at(run.anchors, redrawn).swapaxes(0, 1)
    term = run.proximal_term()._replace(weight=min(run.weight, TEST_WEIGHT))
    step = run.stages.master([run.master_rows(each) for each in cuts], [term] * RESAMPLES)
    costs_to_go = (cuts @ np.append(1, incumbent.state)).max(axis=1)
    allowed = tolerance * (abs(incumbent.cost) + np.abs(costs_to_go)) + PROXIMAL_GAP * term.money
    return bool((incumbent.cost + costs_to_go - step.value <= allowed).sum() >= PASSING)


def highest_plausible_value(run: Run, paths: float, tolerance: float) -> float:
    """The most that the incumbent should cost on so many fresh paths, if the run's sample is typical."""
    counts, (state, cost) = run.table.counts, run.incumbent
    observations = np.arange(len(counts))
    minorants = run.table.minorants(run.table.argmax(state[None], observations)[0], observations)
    costs_to_go = run.stages.second_weight * heights_at(minorants, state)
    mean = np.average(costs_to_go, weights=counts)
    error = np.sqrt(np.average((costs_to_go - mean) ** 2, weights=counts) * (1 / counts.sum() + 1 / paths))
    allowed = tolerance * (abs(cost) + abs(mean)) + PROXIMAL_GAP * run.term.money
    return float(cost + mean + STANDARD_ERRORS * error + allowed)


def lower_estimate(run: Run) -> float:
    """A value below the optimum of the run's own sample, whose mean over samples is below the true optimum.

    The incumbent's in-sample value is no such value, since the incumbent need not be optimal for the sample. This is
    a cutting-plane method on the stored duals. It overwrites the first node's cost-to-go, and gives -inf if they leave
    the first stage unbounded.
    """
    stages, counts = run.stages, run.table.counts
    cost_to_go, best, bound = stages.stages.costs_to_go[stages.first], run.incumbent, -np.inf
    cost_to_go.clear()
    cost_to_go.box = None
    cost_to_go.add_lower_bound(run.lower_bound)
    for cut in run.feasibility:
        cost_to_go.exclude(np.zeros(stages.states), cut[0], cut[1:])

    def cut_at(states: Floats) -> Floats:
        cuts = run.cuts_at(states, counts)
        heights = cuts[:, 0] + (cuts[:, 1:] * states).sum(axis=1)
        for state, height, cut in zip(states, heights, cuts):
            cost_to_go.add(state[None], height[None], cut[None, 1:])
        return heights

    best_value = best.cost + cut_at(np.vstack([best.state, run.anchors]))[0]
    for _ in range(LOWER_ROUNDS):
        solved = stages.stages.decide_start()
        bound = float(solved.bound[0]) if solved.feasible[0] else -np.inf
        if bound == -np.inf or best_value - bound <= LOWER_GAP * abs(bound):
            break
        shares = np.array([INWARD, 1.0])
        states = best.state + shares[:, None] * (solved.outgoing - best.state)
        costs = best.cost + shares * (solved.cost - best.cost)
        values = costs + cut_at(states)
        if values.min() < best_value:
            best, best_value = best._replace(state=states[values.argmin()], cost=costs[values.argmin()]), values.min()
    return stages.first_weight * bound
