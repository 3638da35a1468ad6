"""SDLP beside SDDP on one model: the exact value of the policy against the LPs solved and against time.

JAXMSP_INSTANCES=FOLDER python benchmarks/sdlp_beside_sddp.py

The tree must be small enough to be evaluated whole. Valuing the policy counts towards neither the LPs nor the time.
SDLP's proximal problems count as LPs, and both methods run briefly beforehand so that little compiling is timed.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator

import jaxmsp as msp
from harness import read
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.whole_tree import WholeTree, is_small
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.stages import Stages, open_context
from jaxmsp.training.task import Method, Task


def learning_curve(
    model: msp.Model, method: Method, iterations: int, seed: int
) -> Iterator[tuple[int, int, float, float]]:
    """The iterations, LPs, seconds and policy's value, whenever the iterations have doubled."""
    problem, risk = model.problem, measures_by_node(model.problem, None)
    task = Task(problem, msp.Samples("all"), risk, 0.0, seed, open_context(msp.Backend()))
    trainer, seconds = method.start(task), 0.0
    for iteration in range(1, iterations + 1):
        start = time.perf_counter()
        trainer.iterate()
        seconds += time.perf_counter() - start
        if iteration.bit_count() == 1 or iteration == iterations:
            policy = trainer.policy()
            assert policy is not None
            stages = Stages(problem, open_context(msp.Backend()), policy._stages.costs_to_go)
            passes = Passes(Cases(stages, averaged=True), risk)
            value = problem.sign * WholeTree(passes, *passes.expand(passes.root)).value
            yield iteration, sum(task.context.lp_solves.values()), seconds, value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="brazil-3", help="a chain in the sof folder of JAXMSP_INSTANCES")
    parser.add_argument("--sdlp-iterations", type=int, default=1024)
    parser.add_argument("--sddp-iterations", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    model = read(options.model)
    if not is_small(model.problem):
        parser.error(f"the tree of {options.model} is too large to be evaluated whole")

    optimum = msp.solve(model, gap=1e-7, samples="all")
    msp.solve(model, "sdlp", iterations=4)
    assert optimum.objective is not None
    print(f"{options.model}: the bound from SDDP is {optimum.objective:,.4f} ({optimum.status})")
    print(f"{'method':6} {'iterations':>10} {'LPs':>9} {'seconds':>8} {'policy':>16} {'excess':>9}")
    for method, iterations in ((msp.SDLP(), options.sdlp_iterations), (msp.SDDP(), options.sddp_iterations)):
        for iteration, solves, seconds, value in learning_curve(model, method, iterations, options.seed):
            excess = abs(value / optimum.objective - 1)
            print(
                f"{method.name:6} {iteration:10,} {solves:9,} {seconds:8.2f} {value:16,.4f} {excess:9.4%}", flush=True
            )


if __name__ == "__main__":
    main()
