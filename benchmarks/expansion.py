"""Capacity expansion of a generated PyPSA network under uncertain weather: the iterations until the gap is 1%.

It needs the pypsa extra, and uses only the public interface, so it also runs on an earlier release. Now and then the
policy is simulated on fresh paths. The gap is their mean cost over the bound, and is infinite if one of them fails.
"""

from __future__ import annotations

import argparse
import logging
import warnings
from typing import TYPE_CHECKING

import numpy as np

import jaxmsp as msp
from networks import Region

if TYPE_CHECKING:
    import pypsa

    from jaxmsp.policy.simulation import Simulation

SNAPSHOTS_PER_STAGE, HOURS_PER_SNAPSHOT = 4, 6  # a stage is a day, and the seasons are squeezed into the days
GAP = 0.01
FIRST_LOOK = 100  # paths, which mostly show that the gap is still wide


def network(buses: int, stages: int, year: int, shedding: bool, cyclic: bool) -> pypsa.Network:
    """A ring of lines. Every bus may build wind, sun and gas, and every second one a battery."""
    region = Region(buses, stages * SNAPSHOTS_PER_STAGE, HOURS_PER_SNAPSHOT, year)
    n, names, layout = region.network, region.names, region.layout
    steps = np.arange(stages * SNAPSHOTS_PER_STAGE)[:, None]
    winter, daylight = np.cos(2 * np.pi * steps / len(steps)), -np.cos(2 * np.pi * (steps + 0.25) / SNAPSHOTS_PER_STAGE)
    share = len(steps) * HOURS_PER_SNAPSHOT / 8760  # of a year, and so of an annuity

    def built(annuity: float, count: int = buses) -> dict[str, object]:
        return {"p_nom_extendable": True, "capital_cost": share * annuity * layout.uniform(0.85, 1.15, count)}

    line = {"x": layout.uniform(0.1, 0.3, buses), "s_nom_extendable": True, "capital_cost": share * 8_000}
    n.add("Line", names + " line", bus0=names, bus1=np.roll(names, 1), **line)

    demand = region.demand(winter, daylight, 0.8)
    wind = np.clip(layout.uniform(0.25, 0.4, buses) + 0.08 * winter + 0.22 * region.spells(0.8), 0, 1)
    sun = region.sun(winter, daylight, 0.6)
    n.add("Load", names + " load", bus=names, p_set=demand)
    n.add("Generator", names + " wind", bus=names, p_max_pu=wind, **built(130_000))
    n.add("Generator", names + " solar", bus=names, p_max_pu=sun, **built(50_000))
    n.add("Generator", names + " gas", bus=names, marginal_cost=layout.uniform(90, 130, buses), **built(60_000))
    if shedding:
        region.add_shedding()
    battery = {"max_hours": 8, "efficiency_store": 0.95, "efficiency_dispatch": 0.95, "cyclic_state_of_charge": cyclic}
    n.add("StorageUnit", names[::2] + " battery", bus=names[::2], **battery, **built(70_000, len(names[::2])))
    return n


def simulated(result: msp.Result, paths: int, seed: int) -> Simulation:
    """A full simulation takes more LPs than the training before it, so it waits until the gap might be closed."""
    look = result.policy.simulate(min(FIRST_LOOK, paths), seed=seed + 1, keep=())
    if not look.feasible.all() or look.estimate.mean - look.estimate.half_width > (1 + GAP) * result.lower_bound:
        return look
    return result.policy.simulate(paths, seed=seed, keep=())


def race(model: msp.Model, options: argparse.Namespace) -> None:
    """Each leg goes on from the one before."""
    result, iterations, solves = None, 0, 0
    while iterations < options.iterations:
        leg = max(options.every, iterations // 3)
        result = msp.solve(model, iterations=leg, resume=result, seed=iterations, backend=options.backend)
        iterations, solves = iterations + result.iterations, solves + sum(result.lp_solves.values())
        simulation = simulated(result, options.paths, iterations)
        line = f"  {iterations:4} iterations, {solves:9,} LPs: bound {result.lower_bound:,.0f}, "
        if not simulation.feasible.all():
            print(
                f"{line}{np.count_nonzero(~simulation.feasible)} of {len(simulation.feasible)} paths fail", flush=True
            )
            continue
        cost = simulation.estimate
        gap, width = cost.mean / result.lower_bound - 1, cost.half_width / result.lower_bound
        if own := getattr(result, "gap_estimate", None):  # an earlier release has none
            line += f"own estimate {own.mean / result.lower_bound:.2%} ± {own.half_width / result.lower_bound:.2%}, "
        print(f"{line}simulated gap {gap:.2%} ± {width:.2%}", flush=True)
        if gap <= GAP:
            return


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shedding", nargs="*", choices=("with", "without"), default=("with", "without"))
    parser.add_argument("--cyclic", action="store_true", help="batteries that end as they began")
    parser.add_argument("--backend", default="auto")
    counts = {"buses": 10, "stages": 26, "years": 5, "iterations": 200, "every": 20, "paths": 1000}
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for shedding in options.shedding:
        shape = options.buses, options.stages
        years = [network(*shape, year, shedding == "with", options.cyclic) for year in range(options.years)]
        model = msp.from_pypsa(years, SNAPSHOTS_PER_STAGE)
        print(f"{len(model.problem.nodes[0].program.states)} first decisions, {shedding} load shedding", flush=True)
        race(model, options)


if __name__ == "__main__":
    main()
