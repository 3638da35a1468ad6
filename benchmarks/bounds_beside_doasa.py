"""Deterministic bounds beside multi-cut DOASA, by the LPs solved (Baucke, Downward and Zakeri, section 4).

python benchmarks/bounds_beside_doasa.py

Each policy follows the same fresh paths as a reference policy, and its excess is estimated from the differences path by
path. Those simulations do not count towards the LPs.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.model.program import Floats
from jaxmsp.policy.estimate import Estimate
from jaxmsp.stages.stages import open_context
from jaxmsp.training.task import Method, Task

STORAGE, TURBINES = np.array([12, 8, 10]), np.array([3, 4, 3.5])
MEAN_INFLOW, MEAN_DEMAND = np.array([1.6, 0.6, 1.8]), np.array([5.5, 4.5])
FUEL_COST, PLANTS = np.array([[2, 6, 25], [3, 9, 25]]), np.array([[1.5, 1.5, 10], [1.5, 1, 10]])  # by town and fuel
LINE = 1.5
FIRST_CHECK, GROWTH = 2000, 2**0.5  # a policy is valued after so many LPs, and whenever they have grown by this factor
EXCESSES, GAPS = (0.05, 0.01, 0.002), (0.2, 0.1, 0.05, 0.01)


def cascade(stages: int = 20, outcomes: int = 9) -> msp.Model:
    """The shape of the paper's (4.1), with data of our own. The first lake flows into the second, and those two supply
    one town. The third supplies another, and a line joins the towns."""
    rng = np.random.default_rng(0)

    def build(stage: msp.Stage, t: int) -> None:
        winter = np.cos(2 * np.pi * t / stages)
        wetness = rng.lognormal(0, 0.5, (outcomes, 1)) * rng.lognormal(0, 0.3, (outcomes, 3))
        inflows = (1 - 0.4 * winter) * MEAN_INFLOW * wetness / wetness.mean(axis=0)
        inflow = stage.random("inflow", msp.Discrete(inflows))
        level = stage.state("level", shape=3, initial=STORAGE / 2, lower=0, upper=STORAGE)
        released = stage.variable("released", shape=3, lower=0, upper=TURBINES)
        spilled = stage.variable("spilled", shape=3, lower=0)
        burnt = stage.variable("burnt", shape=(2, 3), lower=0, upper=PLANTS)
        sent = stage.variable("sent", lower=-LINE, upper=LINE)
        rivers, demand = np.array([[-1, 0, 0], [1, -1, 0], [0, 0, -1]]), (1 + 0.15 * winter) * MEAN_DEMAND
        stage.constraint(level.outgoing == level.incoming + inflow + rivers @ (released + spilled))
        stage.constraint(burnt[0].sum() + released[:2].sum() - sent == demand[0])
        stage.constraint(burnt[1].sum() + released[2] + sent == demand[1])
        stage.cost(((1 + 0.1 * winter) * FUEL_COST * burnt).sum())

    return msp.Model(msp.LinearGraph(stages), build, name="cascade")


class Check(NamedTuple):
    iterations: int
    solves: int
    lower: float
    upper: float
    excess: Estimate  # of the policy's cost over the reference policy's


def learning_curve(
    model: msp.Model, method: Method, seed: int, budget: int, excess: Callable[[msp.Policy], Estimate]
) -> Iterator[Check]:
    """Train until the budget of LPs is spent."""
    problem, context = model.problem, open_context(msp.Backend())
    trainer = method.start(Task(problem, msp.Samples("all"), measures_by_node(problem, None), 0.0, seed, context))
    iterations, solves, due = 0, 0, float(FIRST_CHECK)
    while solves < budget:
        before = sum(context.lp_solves.values())
        trainer.iterate()
        iterations, solves = iterations + 1, solves + sum(context.lp_solves.values()) - before
        if solves >= min(due, budget):
            policy = trainer.policy()
            assert policy is not None
            yield Check(iterations, solves, trainer.lower, trainer.upper, excess(policy))
        while due <= solves:
            due *= GROWTH


def solves_until(curve: list[Check], shortfalls: list[float], margin: float) -> str:
    """The LPs at the first check from which the shortfall stays within the margin."""
    first = max((number + 1 for number, shortfall in enumerate(shortfalls) if shortfall > margin), default=0)
    return f"{curve[first].solves:,}" if first < len(curve) else "not reached"


def print_table(
    title: str, margins: tuple[float, ...], curves: dict[str, list[Check]], shortfall: Callable[[Check], float]
) -> None:
    print(f"\n{title:40}" + "".join(f"{margin:13.1%}" for margin in margins))
    for name, curve in curves.items():
        shortfalls = [shortfall(check) for check in curve]
        print(f"{name:40}" + "".join(f"{solves_until(curve, shortfalls, margin):>13}" for margin in margins))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stages", type=int, default=20)
    parser.add_argument("--outcomes", type=int, default=9)
    parser.add_argument("--budget", type=int, default=512_000, help="the LPs of each run")
    parser.add_argument("--paths", type=int, default=1000, help="of each simulation")
    parser.add_argument("--seeds", type=int, default=3, help="the runs of DOASA")
    options = parser.parse_args()
    model = cascade(options.stages, options.outcomes)

    def costs(policy: msp.Policy) -> Floats:
        return policy.simulate(options.paths, keep=[]).totals

    reference = msp.solve(model, "bounds", gap=0.005)
    assert reference.policy and reference.lower_bound and reference.upper_bound
    lower, reference_costs = reference.lower_bound, costs(reference.policy)
    print(f"The optimum and the reference policy's cost lie in [{lower:.3f}, {reference.upper_bound:.3f}].")

    def excess(policy: msp.Policy) -> Estimate:
        return Estimate.of((costs(policy) - reference_costs) / lower)

    doasa = msp.DOASA(cuts="multi", outcomes=options.outcomes)
    runs: dict[str, tuple[Method, int]] = {"bounds, one path": (msp.Bounds(paths=1), 0), "bounds": (msp.Bounds(), 0)}
    runs |= {f"multi-cut DOASA, seed {seed}": (doasa, seed) for seed in range(options.seeds)}
    curves: dict[str, list[Check]] = {name: [] for name in runs}
    for name, (method, seed) in runs.items():
        print(f"\n{name}\n{'iterations':>10} {'LPs':>9} {'lower':>9} {'upper':>9}  estimated excess")
        for check in learning_curve(model, method, seed, options.budget, excess):
            curves[name].append(check)
            print(
                f"{check.iterations:10,} {check.solves:9,} {check.lower:9.3f} {check.upper:9.3f}  "
                f"{check.excess.mean:.3%} ± {check.excess.half_width:.3%}",
                flush=True,
            )

    print_table("LPs to an estimated excess of", EXCESSES, curves, lambda at: at.excess.mean + at.excess.half_width)
    print_table("LPs to the reference's lower bound, less", EXCESSES, curves, lambda at: 1 - at.lower / lower)
    print_table("LPs to a proven gap of", GAPS, curves, lambda at: 1 - at.lower / at.upper)


if __name__ == "__main__":
    main()
