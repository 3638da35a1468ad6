"""The stopping rule of SDLP and MSD: doubling the sample no longer changes the policy's value.

Nor does that change while a rare and costly outcome is unseen, so it must also be near what the sample promises.
"""

from __future__ import annotations

import math

import numpy as np

from jaxmsp.methods.sequential.trainer import STANDARD_ERRORS, Sequential
from jaxmsp.policy.policy import Policy
from jaxmsp.training.stopping import UNPROVEN, Stop
from jaxmsp_kernels.core.tolerances import PROXIMAL_GAP

FIRST_CHECK = 128  # the policy is valued after this many iterations, and whenever their number has doubled
LAST_CHECK = 16_384  # a policy that is still far from what its approximations promise ends the run there
LAST_INFEASIBLE_CHECK = 4096  # a policy that still fails on some path ends the run there
GROUPS, GROUP_PATHS = 5, 32  # of the paths that measure the spread of the cost; one rare outcome spoils one group


class DoublingRule:
    def __init__(self, replications: int = 1) -> None:
        """The policy rests on the paths of so many runs."""
        self._replications = replications
        self.checked: float | None = None  # the policy's value at the last check, exact or out of sample

    def __call__(self, trainer: Sequential, iterations: int, tolerance: float) -> Stop | None:
        if iterations < FIRST_CHECK or iterations.bit_count() > 1:
            return None
        paths = iterations * self._replications
        value, estimate = trainer.value_so_far()
        before, self.checked = self.checked, value if np.isfinite(value) else None
        if self.checked is None and iterations >= LAST_INFEASIBLE_CHECK:
            return Stop("iteration_limit", f"After {paths:,} paths the policy still meets an infeasible stage.")
        if before is None or self.checked is None:
            return None
        promised, size = _promised_value(trainer)
        is_near_zero = estimate and abs(value) <= estimate.half_width  # no share of such a value can be measured
        if abs(value - before) > tolerance * abs(value) + PROXIMAL_GAP * size and not is_near_zero:
            return None
        error = _spread(trainer) * math.sqrt(1 / paths + (1 / estimate.paths if estimate else 0))
        if value - promised > math.sqrt(tolerance) * size + STANDARD_ERRORS * error:
            reason = (
                f"After {paths:,} paths the policy has settled, but it is {value - promised:.3g} worse than its "
                "sample promises. It may be far from optimal. Use --method sddp."
            )
            return Stop("iteration_limit", reason) if iterations >= LAST_CHECK else None
        reason = f"Doubling the sample to {paths:,} paths changed the policy's value by {abs(value - before):.3g}."
        return Stop("converged", f"{reason} {UNPROVEN}")


def _promised_value(trainer: Sequential) -> tuple[float, float]:
    """The published policy's value under its own minorants, and the size of that value's terms.

    A random first stage has the running mean of its values.
    """
    if not trainer.has_one_first_decision():
        return trainer.in_sample, abs(trainer.in_sample)
    solved = trainer.stages.decide_start()
    terms = sum(trainer.problem.first.values()) * np.array([solved.cost[0], solved.cost_to_go[0]])
    return float(terms.sum()), float(np.abs(terms).sum())


def _spread(trainer: Sequential) -> float:
    """The standard deviation of the published policy's cost, apart from rare outcomes."""
    policy = Policy(trainer.problem, trainer.stages)
    with np.errstate(invalid="ignore"):  # the variance of infinite costs
        groups = [policy.estimate(GROUP_PATHS, trainer.task.seed + 2 + group) for group in range(GROUPS)]
    half_width = float(np.median(np.nan_to_num([group.half_width for group in groups])))
    return half_width / 2 * math.sqrt(GROUP_PATHS)  # a 95% interval reaches two standard errors
