"""The speed baseline: textbook SDDP on one thread, with one warm-started HiGHS solve after another.

It has the usual tuning: outcomes in sorted order, and level-1 cut selection. It reads a StochOptFormat 1.0 chain that
minimises and has complete recourse, and it uses nothing of jaxmsp. Each line that it prints is JSON.
"""

from __future__ import annotations

import argparse
import gzip
import json
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import highspy
import numpy as np

Json = dict[str, Any]
PRUNE_EVERY = 20
OPTIONS = {"output_flag": False, "presolve": "off", "threads": 1, "solver": "simplex"}
RETRIES: list[Json] = [{}, {}, {"presolve": "on"}, {"presolve": "on", "solver": "ipm"}]


class Product(NamedTuple):
    """A coefficient that is `base` plus `factor` times a random value. A cost has no row."""

    row: int | None
    column: int
    base: float
    factor: float
    random: int


def limits(allowed: Json) -> tuple[float, float]:
    return allowed.get("lower", allowed.get("value", -math.inf)), allowed.get("upper", allowed.get("value", math.inf))


class Stage:
    """A node's LP, in which the incoming state and the random values are fixed columns."""

    def __init__(self, node: Json, stage: Json, states: list[str], floor: float) -> None:
        lp = stage["subproblem"]
        index = {v["name"]: j for j, v in enumerate(lp["variables"])}
        random = stage.get("random_variables", [])
        outcomes = node.get("realizations") or [{"probability": 1.0, "support": {}}]
        outcomes = sorted(outcomes, key=lambda o: sum(o["support"].values()))
        self.weights = np.array([o["probability"] for o in outcomes])
        self.values = np.array([[o["support"][r] for r in random] for o in outcomes])
        self.incoming, self.outgoing = (
            [index[stage["state_variables"][s][end]] for s in states] for end in ("in", "out")
        )
        self.fixed = np.array(self.incoming + [index[r] for r in random], np.int32)
        self.discount, self.future = sum(node.get("successors", {}).values()), len(index)
        self.index, self.random = index, random
        self.products: list[Product] = []
        self.highs = highspy.Highs()
        for option, value in OPTIONS.items():
            self.highs.setOptionValue(option, value)
        self.load(lp, floor)
        self.rows, self.loaded = self.highs.getNumRow(), np.empty(0, int)
        self.cuts, self.points = np.empty((0, len(states) + 1)), np.empty((0, len(states) + 1))
        self.solves = 0

    def load(self, lp: Json, floor: float) -> None:
        lower, upper = np.full(len(self.index), -math.inf), np.full(len(self.index), math.inf)
        rows = []
        for constraint in lp["constraints"]:
            function, (low, high) = constraint["function"], limits(constraint["set"])
            if function["type"] == "Variable":
                column = self.index[function["name"]]
                lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
            else:
                rows.append((function, low - function["constant"], high - function["constant"]))
        self.highs.addVars(len(self.index), lower, upper)
        self.highs.addCol(self.discount, floor, math.inf, 0, [], [])
        for column, price in self.terms(lp["objective"]["function"], None).items():
            self.highs.changeColCost(column, price)
        self.highs.changeObjectiveOffset(lp["objective"]["function"]["constant"])
        for function, low, high in rows:
            terms = self.terms(function, self.highs.getNumRow())
            self.highs.addRow(low, high, len(terms), list(terms), list(terms.values()))

    def terms(self, function: Json, row: int | None) -> dict[int, float]:
        """The fixed coefficients by column. Those that a random value multiplies are noted in `products`."""
        linear = function.get("terms", function.get("affine_terms"))
        fixed = {self.index[term["variable"]]: term["coefficient"] for term in linear}
        for term in function.get("quadratic_terms", []):
            random, variable = term["variable_1"], term["variable_2"]
            if random not in self.random:
                random, variable = variable, random
            column = self.index[variable]
            base = fixed.get(column, 0.0)
            self.products.append(Product(row, column, base, term["coefficient"], self.random.index(random)))
        return fixed

    def solve(self, state: np.ndarray, outcome: int) -> tuple[float, Any]:
        fixed = np.concatenate([state, self.values[outcome]])
        self.highs.changeColsBounds(len(fixed), self.fixed, fixed, fixed)
        for row, column, base, factor, random in self.products:
            value = base + factor * self.values[outcome, random]
            if row is None:
                self.highs.changeColCost(column, value)
            else:
                self.highs.changeCoeff(row, column, value)
        self.solves += 1
        for retry in RETRIES:
            for option, value in retry.items():
                self.highs.setOptionValue(option, value)
            self.highs.run()
            for option in retry:
                self.highs.setOptionValue(option, OPTIONS[option])
            if self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return self.highs.getObjectiveValue(), self.highs.getSolution()
            self.highs.clearSolver()
        raise RuntimeError("a stage has no optimal solution")

    def cut(self, state: np.ndarray) -> np.ndarray:
        """The expected value's tangent at `state`, as [intercept, slopes]."""
        total = np.zeros(len(state) + 1)
        for outcome, weight in enumerate(self.weights):
            value, solution = self.solve(state, outcome)
            duals = solution.col_dual
            total += weight * np.array([value, *(duals[j] for j in self.incoming)])
        total[0] -= total[1:] @ state
        return total

    def add(self, cut: np.ndarray, state: np.ndarray) -> None:
        self.cuts, self.points = np.vstack([self.cuts, cut]), np.vstack([self.points, np.r_[1, state]])
        wanted = np.array([len(self.cuts) - 1])
        if len(self.cuts) % PRUNE_EVERY == 0:
            best = np.unique((self.cuts @ self.points.T).argmax(0))
            keep = np.isin(self.loaded, best)
            self.highs.deleteRows(int((~keep).sum()), (self.rows + np.flatnonzero(~keep)).astype(np.int32))
            self.loaded, wanted = self.loaded[keep], np.setdiff1d(best, self.loaded)
        for row in self.cuts[wanted]:
            self.highs.addRow(row[0], math.inf, len(row), [self.future, *self.outgoing], np.r_[1, -row[1:]])
        self.loaded = np.r_[self.loaded, wanted]


def read(path: Path, floor: float) -> tuple[list[Stage], np.ndarray]:
    problem = json.loads(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())
    initial, node, stages = problem["root"]["state_variables"], problem["root"], []
    while node.get("successors"):
        (name,) = node["successors"]
        node = problem["nodes"][name]
        stages.append(Stage(node, problem["subproblems"][node["subproblem"]], list(initial), floor))
    return stages, np.array(list(initial.values()), float)


def forward(stages: list[Stage], state: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """The state that enters each stage along one sampled path."""
    states = [state]
    for stage in stages[:-1]:
        _, solution = stage.solve(states[-1], rng.choice(len(stage.weights), p=stage.weights / stage.weights.sum()))
        states.append(np.array(solution.col_value)[stage.outgoing])
    return states


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--iterations", type=int, default=100_000)
    parser.add_argument("--time-limit", type=float, default=3600)
    parser.add_argument("--stop-at-bound", type=float, default=math.inf)
    parser.add_argument("--floor", type=float, default=0.0, help="a lower bound on every cost-to-go")
    parser.add_argument("--seed", type=int, default=0)
    options, start = parser.parse_args(), time.perf_counter()
    (stages, initial), rng = read(options.model, options.floor), np.random.default_rng(options.seed)
    for iteration in range(1, options.iterations + 1):
        states = forward(stages, initial, rng)
        for t in range(len(stages) - 1, 0, -1):
            stages[t - 1].add(stages[t].cut(states[t]), states[t])
        bound, seconds = float(stages[0].cut(initial) @ np.r_[1, initial]), time.perf_counter() - start
        done = bound >= options.stop_at_bound or seconds > options.time_limit or iteration == options.iterations
        if done or iteration % 25 == 0:
            solves = sum(stage.solves for stage in stages)
            report = {"lower_bound": bound, "iterations": iteration, "lp_solves": solves, "seconds": seconds}
            print(json.dumps(report), flush=True)
        if done:
            break


if __name__ == "__main__":
    main()
