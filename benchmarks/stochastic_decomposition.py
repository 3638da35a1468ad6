"""Zhou (2012), section 3.4, beside the published figures; and the argmax beside a loop over observations."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

import jaxmsp as msp
from harness import read
from jaxmsp.methods.sequential.sd import SD, SDR
from jaxmsp.runtime.compiler import own_process
from jaxmsp.stages.duals.table import DualTable
from jaxmsp.stages.stages import Stages, open_context


class Experiment(NamedTuple):
    model: str
    iterations: int
    resample_from: int
    published: tuple[str, str]  # the values without and with re-sampling
    published_seconds: tuple[str, str]  # of one replication, on a Sun Fire V440 with CPLEX 10


EXPERIMENTS = (
    Experiment("pgp2", 160, 60, ("446.02*", "445.87*"), ("", "")),
    Experiment("20term", 800, 300, ("254,561.83", "254,572.20"), ("84.5", "62")),
    Experiment("storm", 1500, 300, ("15,541,695 to 15,586,178", "15,552,303 to 15,647,081"), ("1,693", "1,213")),
    Experiment("ssn", 2400, 300, ("10.04 to 10.54", "10.09 to 10.67"), ("1,405", "1,026")),
)


@dataclass(frozen=True)
class Effort:
    replications: int
    paths: int  # on which each decision is valued
    share: float  # of the published iterations


FULL, QUICK = Effort(20, 20_000, 1.0), Effort(2, 200, 0.05)


def replicate(model: msp.Model, experiment: Experiment, effort: Effort) -> None:
    """One run after another, so that each has its own time and value, as in the paper's Table 1."""
    iterations, start_at = (round(effort.share * count) for count in (experiment.iterations, experiment.resample_from))
    methods = SD(), SDR(start_at=start_at)
    for method, published, seconds in zip(methods, experiment.published, experiment.published_seconds):
        results = [
            msp.solve(model, method, iterations=iterations, seed=seed, simulate=effort.paths)
            for seed in range(effort.replications)
        ]
        values = np.array([result.objective for result in results])
        width = max(0 if result.upper_bound is not None else result.estimate.half_width for result in results)
        training = np.mean([result.history[-1].seconds for result in results])
        print(
            f"| {experiment.model} | {method.name} | {iterations:,} | {values.min():,.2f} to {values.max():,.2f} "
            f"| {width:,.2f} | {published} | {training:.1f} | {seconds} |",
            flush=True,
        )


def argmax_ratio(model: msp.Model, observations: int) -> str:
    """Both ways choose among the same duals, for a model whose right-hand sides alone are random."""
    problem, rng = model.problem, np.random.default_rng(0)
    stages, program = Stages(problem, open_context(msp.Backend())), problem.nodes[1].program
    outcomes = problem.nodes[1].noise.draw(rng, observations)
    states = rng.uniform(0, 20, (observations, len(program.incoming)))
    solved, table = stages.bound(1, states, outcomes, details=True), DualTable(program)
    kept = []
    for state, outcome, duals, bound in zip(states, outcomes, stages.solver(1).duals(solved), solved.bound):
        before = len(table)
        table.add(table.observe(outcome), state, duals, bound)
        kept.append(len(table) > before)

    entries = program.technology
    technology = sparse.csr_array(
        (entries.values.base, (entries.rows, entries.columns)), (len(program.constraints), len(program.incoming))
    )
    lower, upper = program.row_lower.at(outcomes), program.row_upper.at(outcomes)
    sides, duals = np.where(np.isfinite(lower), lower, upper), stages.solver(1).duals(solved)[kept]
    offsets = solved.bound[kept] - (duals * (sides - states @ technology.T)[kept]).sum(axis=1)
    state, everything = states.mean(axis=0), np.arange(observations)
    shift = technology @ state

    def by_loop() -> list[float]:
        return [(duals @ (side - shift) + offsets).max() for side in sides]

    def by_table() -> np.ndarray:
        return table.argmax(state[None], everything)[0]

    minorants = table.minorants(by_table(), everything)
    intercepts, slopes = minorants[:, 0], minorants[:, 1:]
    np.testing.assert_allclose(intercepts + slopes @ state, by_loop(), rtol=1e-7, atol=1e-7)
    loop, ours = _least_seconds(by_loop), _least_seconds(by_table)
    return (
        f"The argmax of {len(table):,} duals over {observations:,} observations of ssn takes {1e3 * ours:.2f} ms, "
        f"and {1e3 * loop:.1f} ms as a NumPy loop over the observations: {loop / ours:.0f} times as long."
    )


def _least_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    names = [experiment.model for experiment in EXPERIMENTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 replications of a twentieth of the iterations")
    parser.add_argument("--models", nargs="*", choices=names, default=names, help="with none, only the argmax")
    parser.add_argument("--replications", type=int, help="instead of 20")
    options = parser.parse_args()
    own_process()
    effort = QUICK if options.quick else FULL
    effort = replace(effort, replications=options.replications or effort.replications)

    print(f"| Model | Method | Iterations | Value, {effort.replications} runs | ± | Published | Seconds | Published |")
    print("|---" * 8 + "|")
    for experiment in EXPERIMENTS:
        if experiment.model in options.models:
            replicate(read(experiment.model), experiment, effort)
    print("\nValues are exact or out of sample. Seconds are those of training, for one run.")
    print("* Sample estimates, below the optimum of 447.3243.\n")
    print(argmax_ratio(read("ssn"), 400 if options.quick else 2400))


if __name__ == "__main__":
    main()
