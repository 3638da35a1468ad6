"""Seeded ordinary models with an optimum from scipy, and disguises of them that keep the optimum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import jaxmsp as msp
from jaxmsp.methods.cutting_plane.doasa import Automatic

KINDS = ("hydro", "inventory")
DISGUISES = ("units", "penalties", "loose", "small_flow")
INITIAL = 6.0
ROUNDING = 1e-7  # relative: how far a proven bound may lie on the wrong side


class Case(NamedTuple):
    model: msp.Model
    optimum: float
    paths: dict  # every path of the tree, as `simulate` takes them; all are equally likely

    def cost_of(self, policy):
        return policy.simulate(self.paths).totals.mean()


class Site(NamedTuple):
    """Each stage has the rows `matrix @ y - incoming * [1, 0] == sides`, and y[0] is the outgoing state."""

    matrix: np.ndarray
    upper: np.ndarray
    cost: np.ndarray  # (stages, columns)
    sides: np.ndarray  # (stages, outcomes, rows)


def varied_model(seed, **options):
    """The seed also chooses the kind, the sense, and whether there are ties and complete recourse."""
    chosen = {"ties": bool(seed & 2), "recourse": bool(seed & 4), "sense": "max" if seed & 8 else "min"}
    return rescaled_model(seed, **{"kind": KINDS[seed & 1]} | chosen | options)


def rescaled_model(
    seed, kind="hydro", *, ties=False, recourse=True, sense="min", disguises=DISGUISES, outcomes=(3, 3, 3), sites=1
):
    """`outcomes` counts those of each stage. Sites share only money, so the optimum is the sum of theirs."""
    rng = np.random.default_rng(seed)
    plain = [_site(rng, kind, ties, recourse, outcomes) for _ in range(sites)]
    optimum = sum(_tree_optimum(site, outcomes) for site in plain)
    sides = np.stack([site.sides for site in plain], axis=2)

    def draw_units(*shape):
        return 10 ** rng.uniform(-4, 9, shape) if "units" in disguises else np.ones(shape)

    units, row_units = draw_units(sites, 5), draw_units(sites, 2)
    money = draw_units(1)[0] * (1 if sense == "min" else -1)
    limit, penalty = rng.choice([1e12, 1e20, 1e30]), rng.choice([1e6, 1e9, 1e20])
    uppers = np.array([site.upper for site in plain]) * units
    if "loose" in disguises:
        uppers = np.where(np.isinf(uppers), np.maximum(limit, 100 * units), uppers)

    def build(stage, t):
        side = stage.random("side", msp.Discrete(sides[t, : outcomes[t]]))
        for k, (site, unit, row_unit, upper) in enumerate(zip(plain, units, row_units, uppers)):
            state = stage.state(f"x{k}", initial=INITIAL * unit[0], lower=0, upper=upper[0])
            y = stage.variable(f"y{k}", shape=4, lower=0, upper=upper[1:]) / unit[1:]
            outgoing = state.outgoing / unit[0]
            balance = outgoing + site.matrix[0, 1:] @ y - state.incoming / unit[0]
            served, total = site.matrix[1, 1:] @ y, site.cost[t, 0] * outgoing + site.cost[t, 1:] @ y
            if "penalties" in disguises:
                slack = stage.variable(f"slack{k}", lower=0)
                served, total = served + slack, total + penalty * slack
            stage.constraint(row_unit[0] * balance == row_unit[0] * side[k, 0])
            stage.constraint(row_unit[1] * served == row_unit[1] * side[k, 1])
            stage.cost(money * total)
        if "small_flow" in disguises:  # it costs 1 a stage
            flow, bulk = stage.variable("flow", lower=0), stage.variable("bulk", lower=0)
            stage.constraint(flow >= 0.1)
            stage.constraint(bulk >= 1e9)
            stage.constraint(flow + bulk <= 1e10)
            stage.cost(money * 10 * flow)

    if "small_flow" in disguises:
        optimum += len(outcomes)
    paths = {"side": sides[np.arange(len(outcomes)), np.array(list(np.ndindex(outcomes)))]}
    return Case(msp.Model(msp.LinearGraph(len(outcomes)), build, sense=sense), money * optimum, paths)


def check_bounds(case, result):
    """No bound of any iteration lies on the wrong side of the optimum."""
    sign, room = (1 if result.sense == "min" else -1), ROUNDING * abs(case.optimum)
    assert result.lower_bound is None or result.lower_bound <= case.optimum + room, "the lower bound is wrong"
    assert result.upper_bound is None or result.upper_bound >= case.optimum - room, "the upper bound is wrong"
    for step in result.history:
        assert step.objective is None or sign * (step.objective - case.optimum) <= room, "a cut is wrong"
        assert step.policy_bound is None or sign * (case.optimum - step.policy_bound) <= room, "a value is wrong"


def check_policy(case, result, policy):
    """The policy's cost lies between the optimum and the bound that was reported for it."""
    low, high = sorted([case.optimum, result.upper_bound if result.sense == "min" else result.lower_bound])
    room = ROUNDING * abs(case.optimum)
    assert low - room <= case.cost_of(policy) <= high + room, "the policy has another cost"


class OnePivot(Automatic):
    """The default method with a large stage's schedule, whose early lanes stop after one pivot."""

    def schedule(self, passes):
        return replace(super().schedule(passes), first_share=0.25, fewest_outcomes=4, first_pivots=0.5)


def _site(rng, kind, ties, recourse, outcomes):
    stages, most = len(outcomes), max(outcomes)

    def draw(low, high, *shape):
        values = rng.uniform(low, high, (stages, *shape))
        return values.round() if ties else values

    zero, costs, sides = np.zeros(stages), draw(1, 4), np.zeros((stages, most, 2))
    if kind == "hydro":  # level, release, spill, gas, deficit; without a deficit, water must be kept for the demand
        matrix, upper = np.array([[1, 1, 1, 0, 0], [0, 1, 0, 1, 1]]), np.array([12, 8, np.inf, 5, np.inf])
        cost = np.column_stack([zero, zero, zero, costs, zero + 20])
        sides[..., 0], sides[..., 1] = draw(1, 6, most), draw(5, 8)[:, None]
    else:  # stock, sold, made, scrapped, unmet
        matrix, upper = np.array([[1, 1, -1, 1, 0], [0, 1, 0, 0, 1]]), np.array([12, np.inf, 6, np.inf, np.inf])
        cost = np.column_stack([draw(0, 1), zero, costs, zero, zero + 20])
        sides[..., 1] = draw(4, 8, most)
    upper[-1] = np.inf if recourse else 0
    return Site(matrix, upper, cost, sides)


def _tree_optimum(site, outcomes):
    paths = [path for depth in range(len(outcomes)) for path in np.ndindex(outcomes[: depth + 1])]
    place, width = {path: index for index, path in enumerate(paths)}, len(site.upper)
    whole = sparse.kron(sparse.eye_array(len(paths)), site.matrix, format="lil")
    rhs = np.concatenate([site.sides[len(path) - 1, path[-1]] for path in paths])
    for path, index in place.items():
        if len(path) == 1:
            rhs[2 * index] += INITIAL
        else:
            whole[2 * index, width * place[path[:-1]]] = -1
    costs = np.concatenate([site.cost[len(path) - 1] / np.prod(outcomes[: len(path)]) for path in paths])
    result = linprog(costs, A_eq=whole, b_eq=rhs, bounds=[(0, bound) for bound in site.upper] * len(paths))
    assert result.status == 0
    return result.fun
