"""A PyPSA network over 52 weekly stages of 56 snapshots: what building the model costs, and how each backend trains.

It needs the pypsa extra. Each backend runs in a process of its own, which is ended if it overruns its time.
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from multiprocessing.connection import Connection

import numpy as np

import jaxmsp as msp
from harness import peak_megabytes, running_seconds
from jaxmsp.runtime.compiler import COMPILER
from jaxmsp.stages.stages import Stages, open_context
from networks import Region

SNAPSHOTS_PER_STAGE, HOURS_PER_SNAPSHOT = 56, 3
BACKENDS = ("highs", "simplex", "ipm", "pdhg")
GRACE = 8  # seconds beyond a backend's share, for starting Python and for a call that cannot be interrupted


def network(buses: int, stages: int, year: int):
    """A meshed ring. Every bus has wind, sun and gas, every second one a battery, and every fourth a reservoir."""
    region = Region(buses, stages * SNAPSHOTS_PER_STAGE, HOURS_PER_SNAPSHOT, year)
    n, names, layout = region.network, region.names, region.layout
    hours = HOURS_PER_SNAPSHOT * np.arange(stages * SNAPSHOTS_PER_STAGE)[:, None]
    winter, daylight = np.cos(2 * np.pi * hours / 8760), -np.cos(2 * np.pi * hours / 24)
    for kind, starts, reach in (("ring", np.arange(buses), 1), ("chord", np.arange(0, buses, 2), 5)):
        ends = {"bus0": names[starts], "bus1": names[(starts + reach) % buses]}
        n.add("Line", names[starts] + f" {kind}", **ends, x=layout.uniform(0.1, 0.3, len(starts)), s_nom=60)

    demand = region.demand(winter, daylight, 0.9)
    wind = np.clip(0.33 + 0.08 * winter + 0.25 * region.spells(0.93), 0, 1)
    sun = region.sun(winter, daylight, 0.8)
    inflow = 45 * np.exp(-0.7 * winter + 0.4 * region.spells(0.98))
    n.add("Load", names + " load", bus=names, p_set=demand)
    n.add("Generator", names + " wind", bus=names, p_nom=layout.uniform(80, 220, buses), p_max_pu=wind)
    n.add("Generator", names + " solar", bus=names, p_nom=layout.uniform(50, 150, buses), p_max_pu=sun)
    n.add("Generator", names + " gas", bus=names, p_nom=45, marginal_cost=layout.uniform(50, 130, buses))
    region.add_shedding()
    battery = {"p_nom": 40, "max_hours": 6, "efficiency_store": 0.95, "efficiency_dispatch": 0.95}
    n.add("StorageUnit", names[::2] + " battery", bus=names[::2], **battery)
    reservoir = {"p_nom": 150, "max_hours": 1000, "p_min_pu": 0, "state_of_charge_initial": 90_000}
    n.add("StorageUnit", names[::4] + " reservoir", bus=names[::4], inflow=inflow[:, ::4], **reservoir)
    return n


def build(buses: int, stages: int, years: int) -> msp.Model:
    """PyPSA's own work is its networks and the LP of one at a time. Its calls are timed while jaxmsp makes them."""
    from pypsa.optimization.optimize import OptimizationAccessor

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    networks = [network(buses, stages, year) for year in range(years)]
    networks[0].copy().optimize.create_model()
    own_megabytes, own_seconds, create_model = peak_megabytes(), [], OptimizationAccessor.create_model

    def timed(*arguments, **options):
        start = time.perf_counter()
        model = create_model(*arguments, **options)
        own_seconds.append(time.perf_counter() - start)
        return model

    OptimizationAccessor.create_model, start = timed, time.perf_counter()
    model = msp.from_pypsa(networks, SNAPSHOTS_PER_STAGE)
    seconds, program = time.perf_counter() - start - sum(own_seconds), model.problem.nodes[stages // 2].program
    print(
        f"{buses} buses, {stages} stages, {years} weather years. A stage has {len(program.constraints):,} rows, "
        f"{len(program.variables):,} columns, {len(program.states)} states and {len(program.randoms):,} random values."
    )
    print(f"PyPSA's own work: {sum(own_seconds):.1f} s and {own_megabytes:,.0f} MB")
    print(f"Building beyond that: {seconds:.1f} s and {peak_megabytes() - own_megabytes:,.0f} MB\n", flush=True)
    return msp.Model.of(model.problem)


def measure(model: msp.Model, backend: str, seconds: float, report: Connection) -> None:
    """Send each line as soon as it is known, since a slow backend may not get to the next."""
    end = time.perf_counter() + seconds
    try:
        for line in time_one_stage(model, backend):
            report.send(line)
        result = msp.solve(model, msp.SDDP(paths=1), backend=backend, time_limit=max(end - time.perf_counter(), 1))
    except msp.JaxmspError as error:
        report.send(f"cannot take such stages: {error}")
        return
    solves = sum(result.lp_solves.values()) - result.lanes_bounded
    bound = "none yet" if result.lower_bound is None else f"{result.lower_bound:.6e}"
    report.send(
        f"training: {result.iterations} iterations and {solves} LPs in {running_seconds(result):.1f} s besides "
        f"compiling, {result.fallbacks} fallbacks, lower bound {bound}"
    )


def time_one_stage(model: msp.Model, backend: str) -> Iterator[str]:
    """All outcomes of the middle stage, without cuts: from nothing, and then again at a nearby state."""
    problem = model.problem
    number, stages = len(problem.nodes) // 2, Stages(problem, open_context(msp.Backend(backend)))
    outcomes, before = problem.nodes[number].noise.outcomes()[0], problem.nodes[number - 1].program
    for title, fill in (("cold", 0.5), ("warm", 0.45)):
        states = np.tile(fill * before.upper.base[before.outgoing], (len(outcomes), 1))
        by_highs, start = stages.context.counts["highs"], time.perf_counter() - COMPILER.seconds
        solved = stages.bound(number, states, outcomes)
        seconds, by_highs = time.perf_counter() - COMPILER.seconds - start, stages.context.counts["highs"] - by_highs
        yield (
            f"one stage, {title}: {1e3 * seconds / len(outcomes):,.0f} ms an LP besides compiling, "
            f"{by_highs} of {len(outcomes)} by HiGHS, mean cost {solved.cost.mean():.6e}"
        )


def run(model: msp.Model, backend: str, seconds: float) -> None:
    context = multiprocessing.get_context("spawn")
    reading, writing = context.Pipe(duplex=False)
    process = context.Process(target=measure, args=(model, backend, seconds, writing))
    process.start()
    writing.close()
    end = time.perf_counter() + seconds + GRACE
    print(backend, flush=True)
    try:
        while reading.poll(max(end - time.perf_counter(), 0)):
            print(f"  {reading.recv()}", flush=True)
        print(f"  too slow to go further within {seconds + GRACE:.0f} s")
        process.kill()
        process.join()
    except EOFError:
        process.join()
        if process.exitcode:
            print(f"  failed with exit code {process.exitcode}, perhaps for lack of memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=140, help="after building, shared among the backends")
    parser.add_argument("--backends", nargs="*", choices=(*BACKENDS, "auto"), default=BACKENDS)
    for name, default in (("buses", 20), ("stages", 52), ("years", 10)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    model = build(options.buses, options.stages, options.years)
    for backend in options.backends:
        run(model, backend, options.seconds / len(options.backends))


if __name__ == "__main__":
    main()
