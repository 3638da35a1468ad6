"""Seeded ordinary models with an optimum from scipy, and disguises of them that keep the optimum."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import jaxmsp as msp

KINDS = ("hydro", "inventory")
DISGUISES = ("units", "penalties", "loose", "small_flow")
STAGES, OUTCOMES = 3, 3


class Case(NamedTuple):
    model: msp.Model
    optimum: float


def rescaled_model(seed, kind="hydro", *, ties=False, recourse=True, sense="min", disguises=DISGUISES):
    """Each stage has the rows `matrix @ y - incoming * [1, 0] == sides`, and y[0] is the outgoing state."""
    rng = np.random.default_rng(seed)

    def draw(low, high, *shape):
        values = rng.uniform(low, high, (STAGES, *shape))
        return values.round() if ties else values

    zero, costs, sides = np.zeros(STAGES), draw(1, 4), np.zeros((STAGES, OUTCOMES, 2))
    if kind == "hydro":  # level, release, spill, gas, deficit; without a deficit, water must be kept for the demand
        matrix, upper = np.array([[1, 1, 1, 0, 0], [0, 1, 0, 1, 1]]), np.array([12, 8, np.inf, 5, np.inf])
        cost = np.column_stack([zero, zero, zero, costs, zero + 20])
        sides[..., 0], sides[..., 1] = draw(1, 6, OUTCOMES), draw(5, 8)[:, None]
    else:  # stock, sold, made, scrapped, unmet
        matrix, upper = np.array([[1, 1, -1, 1, 0], [0, 1, 0, 0, 1]]), np.array([12, np.inf, 6, np.inf, np.inf])
        cost = np.column_stack([draw(0, 1), zero, costs, zero, zero + 20])
        sides[..., 1] = draw(4, 8, OUTCOMES)
    initial, upper[-1] = 6.0, np.inf if recourse else 0
    optimum = _tree_optimum(matrix, upper, cost, sides, initial)

    unit, row_unit, (money,) = (10 ** rng.uniform(-4, 9, n) if "units" in disguises else np.ones(n) for n in (5, 2, 1))
    limit, penalty = rng.choice([1e12, 1e20, 1e30]), rng.choice([1e6, 1e9, 1e20])
    upper = upper * unit
    if "loose" in disguises:
        upper[np.isinf(upper)] = np.maximum(limit, 100 * unit)[np.isinf(upper)]
    money *= 1 if sense == "min" else -1

    def build(stage, t):
        state = stage.state("x", initial=initial * unit[0], lower=0, upper=upper[0])
        y = stage.variable("y", shape=4, lower=0, upper=upper[1:]) / unit[1:]
        side = stage.random("side", msp.Discrete(sides[t]))
        outgoing = state.outgoing / unit[0]
        balance = outgoing + matrix[0, 1:] @ y - state.incoming / unit[0]
        served, total = matrix[1, 1:] @ y, cost[t, 0] * outgoing + cost[t, 1:] @ y
        if "penalties" in disguises:
            slack = stage.variable("slack", lower=0)
            served, total = served + slack, total + penalty * slack
        if "small_flow" in disguises:  # it costs 1 a stage
            flow, bulk = stage.variable("flow", lower=0), stage.variable("bulk", lower=0)
            stage.constraint(flow >= 0.1)
            stage.constraint(bulk >= 1e9)
            stage.constraint(flow + bulk <= 1e10)
            total = total + 10 * flow
        stage.constraint(row_unit[0] * balance == row_unit[0] * side[0])
        stage.constraint(row_unit[1] * served == row_unit[1] * side[1])
        stage.cost(money * total)

    if "small_flow" in disguises:
        optimum += STAGES
    return Case(msp.Model(msp.LinearGraph(STAGES), build, sense=sense), money * optimum)


def _tree_optimum(matrix, upper, cost, sides, initial):
    paths = [path for depth in range(STAGES) for path in np.ndindex((OUTCOMES,) * (depth + 1))]
    whole, rhs = np.kron(np.eye(len(paths)), matrix), np.concatenate([sides[len(p) - 1, p[-1]] for p in paths])
    for index, path in enumerate(paths):
        if len(path) == 1:
            rhs[2 * index] += initial
        else:
            whole[2 * index, len(upper) * paths.index(path[:-1])] = -1
    costs = np.concatenate([cost[len(path) - 1] / OUTCOMES ** len(path) for path in paths])
    result = linprog(costs, A_eq=whole, b_eq=rhs, bounds=[(0, bound) for bound in upper] * len(paths))
    assert result.status == 0
    return result.fun
