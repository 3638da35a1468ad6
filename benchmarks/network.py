"""PDHG on a generated supply network of thousands of rows: the lanes it finishes, its memory, and a step's cost."""

from __future__ import annotations

import time

import numpy as np

import jaxmsp as msp
from harness import peak_megabytes
from jaxmsp.runtime.compiler import COMPILER
from jaxmsp.stages.stages import Stages, open_context

DEPOTS = 10


def network(cities: int) -> msp.Model:
    """Each city has random demand, a costly supply of its own, and roads to three near it. Depots hold the state."""
    rng = np.random.default_rng(0)

    def build(stage: msp.Stage, t: int) -> None:
        stock = stage.state("stock", shape=DEPOTS, initial=0, lower=0, upper=100)
        if t == 0:
            stage.cost(stock.outgoing.sum())
            return
        demand = stage.random("demand", msp.Discrete(rng.uniform(0, 10, (256, cities))), shape=cities)
        local = stage.variable("local", shape=cities, lower=0)
        flow = stage.variable("flow", shape=(3, cities), lower=0, upper=rng.uniform(2, 8, (3, cities)))
        arriving = sum(flow[k][np.roll(np.arange(cities), step)] for k, step in enumerate((1, -2, 7)))
        at_depot = np.arange(cities) % (cities // DEPOTS) == 0
        delivered = at_depot * stock.incoming[np.arange(cities) * DEPOTS // cities]
        stage.constraint(local + arriving - flow.sum(axis=0) + delivered >= demand)
        stage.cost(rng.uniform(5, 20, cities) @ local + (rng.uniform(0.5, 2, (3, cities)) * flow).sum())

    return msp.Model(msp.LinearGraph(2), build)


def main() -> None:
    print(f"{'rows':>6}{'entries':>9}{'lanes':>7}{'finished':>10}{'steps':>7}{'seconds':>9}{'ns/step/entry':>15}")
    for cities, count in ((1250, 64), (2500, 64), (5000, 64), (5000, 128)):
        problem = network(cities).problem
        stages = Stages(problem, open_context(msp.Backend("pdhg"), 1e-4))
        outcomes, start = problem.nodes[1].noise.outcomes(0, count)[0], time.perf_counter() - COMPILER.seconds
        solved = stages.bound(1, np.full((count, DEPOTS), 20.0), outcomes, details=True)
        seconds, family = time.perf_counter() - COMPILER.seconds - start, stages.solver(1).family
        steps, entries = family.shape.unpack(solved.details).iterations, len(family.patterns["recourse"][1])
        work = f"{steps.mean():7.0f}{seconds:9.1f}{1e9 * seconds / (steps.sum() * entries):15.2f}"
        print(f"{cities:6}{entries:9}{count:7}{stages.context.counts['pdhg'] / count:10.0%}{work}", flush=True)
    print(f"peak memory {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
