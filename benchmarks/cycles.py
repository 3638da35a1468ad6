"""Cycles at real discount rates: a weekly lake beside a dynamic program, and Brazil's four regions by months.

A *round* is one backward trip through the twelve months. A lap is one round, and a sampled path makes many.
"""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np

import jaxmsp as msp
from harness import is_present, read
from jaxmsp.passes.passes import Passes

WEEKS, SIZE, TURBINE, WEEKLY = 52, 100, 6, 1.05 ** (-1 / 52)
SEASONS = np.cos(2 * np.pi * np.arange(WEEKS) / WEEKS)
RAINS = np.maximum(np.round(np.array([0, 2, 4, 7]) - 2 * SEASONS[:, None]), 0).astype(int)  # equally likely
PRICES = (30 + 10 * SEASONS[:, None]) * np.array([0.6, 0.8, 1.0, 1.25, 1.6])
MOVES = np.exp(-1.5 * np.abs(np.arange(5) - np.arange(5)[:, None]))
MOVES /= MOVES.sum(axis=1, keepdims=True)


def weekly_lake() -> msp.Model:
    def build(stage: msp.Stage, node: tuple[int, int]) -> None:
        level = stage.state("level", initial=SIZE / 2, lower=0, upper=SIZE)
        sold = stage.variable("sold", lower=0, upper=TURBINE)
        stage.constraint(level.outgoing <= level.incoming + stage.random("rain", msp.Discrete(RAINS[node[0]])) - sold)
        stage.cost(PRICES[node] * sold)

    edges = {(t, i): {((t + 1) % WEEKS, j): WEEKLY * MOVES[i, j] for j in range(5)} for t, i in np.ndindex(WEEKS, 5)}
    return msp.Model(msp.Graph(edges, first=(0, 2)), build, sense="max")


def dynamic_program(years: int = 300) -> float:
    """Value iteration on whole units, which is exact: each unit goes to the best use that is left."""
    values = np.zeros((5, SIZE + 1))
    for week in np.arange(WEEKS * years)[::-1] % WEEKS:
        after = WEEKLY * MOVES @ values
        uses = np.hstack([np.diff(after), np.tile(PRICES[week, :, None], TURBINE), np.zeros((5, RAINS.max()))])
        best = np.hstack([after[:, :1], -np.sort(-uses)]).cumsum(axis=1)
        values = np.mean([best[:, rain : rain + SIZE + 1] for rain in RAINS[week]], axis=0)
    return values[2, SIZE // 2]


def lake() -> None:
    optimum = dynamic_program()
    result = msp.solve(weekly_lake(), stop_at_bound=1.01 * optimum)
    last = result.history[-1]
    print(
        f"The lake: {result.objective / optimum - 1:.2%} from the dynamic program after {last.iteration} laps, "
        f"{last.lp_solves:,} LPs and {last.seconds:.1f} s, with {result.fallbacks} fallbacks. "
        f"With the closing estimate of the gap, {result.seconds['total']:.1f} s."
    )


def brazil_for_ever() -> msp.Model:
    """A known January, and then the months from February round and round, at 8% a year."""
    problem = read("brazil-120").problem
    nodes = [replace(node, successors={t % 12 + 1: 1.08 ** (-1 / 12)}) for t, node in enumerate(problem.nodes[:13])]
    return msp.Model.of(replace(problem, nodes=tuple(nodes), validation=(), as_listed=None))


class Rounds:
    """Counts the backward steps of sampled paths. Laps take none of those."""

    def __init__(self) -> None:
        self.steps, backward = 0, Passes.backward

        def counted(*arguments):
            self.steps += 1
            return backward(*arguments)

        Passes.backward = counted


def brazil(laps: int, samples: int | None) -> None:
    model, rounds = brazil_for_ever(), Rounds()
    by_laps = msp.solve(model, iterations=laps, samples=samples)
    best, budget, counts = by_laps.objective, by_laps.history[-1].lp_solves, []
    rounds.steps = 0
    by_paths = msp.solve(
        model,
        "sddp",
        samples=samples,
        workers=1,  # so that no step is counted twice
        stop=lambda progress: progress.lp_solves >= budget,
        stop_at_bound=0.99 * best,
        progress=lambda _: counts.append(rounds.steps // 12),
    )
    print(f"Brazil: the bound is {best:.5g} after {laps} laps. Rounds, LPs and seconds to each share of it:")
    for name, history, made in (("laps", by_laps.history, range(1, laps + 1)), ("paths", by_paths.history, counts)):
        for share in (0.9, 0.95, 0.99):
            progress, count = next(
                (pair for pair in zip(history, made) if pair[0].objective >= share * best), (history[-1], made[-1])
            )
            missed = "" if progress.objective >= share * best else f"  ended at {progress.objective / best:.1%}"
            print(f"{name:6}{share:4.0%}{count:7,}{progress.lp_solves:12,}{progress.seconds:8.1f}{missed}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laps", type=int, default=20, help="on Brazil; 0 leaves it out")
    parser.add_argument("--samples", type=int, help="of Brazil's 82 outcomes a month")
    options = parser.parse_args()
    lake()
    if options.laps and is_present("brazil-120"):
        brazil(options.laps, options.samples)


if __name__ == "__main__":
    main()
