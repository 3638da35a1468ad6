"""Seeded random models with integers. A disguise changes a model's units and loose limits, and not its optimum."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

import jaxmsp as msp
from jaxmsp.model.extensive import extensive_form

STEEP = 1e6  # such a penalty does the work of a constraint, and makes the cuts steep


class Disguise(NamedTuple):
    money: float = 1.0
    unit: float = 1.0  # of the continuous variables
    row: float = 1.0  # a factor on some constraints
    big: float = 1.0  # a factor on the "big M"
    penalty: float = 1.0  # a factor on the price of a way out that is never the best one
    offset: float = 0.0  # from which the integer states count


def random_disguise(seed):
    rng = np.random.default_rng([seed, 1])
    money, unit, row = 10.0 ** rng.integers(-6, 8, 3)
    big, penalty = 10.0 ** rng.choice([0, 0, 3, 6], 2)
    return Disguise(money, unit, row, big, penalty, rng.choice([0, -3, 1000]))


def random_graph(rng):
    if rng.random() < 0.3:
        return msp.MarkovGraph([[[1.0]], [[0.4, 0.6]], [[0.7, 0.3], [0.2, 0.8]]], discount=0.9)
    return msp.LinearGraph(int(rng.integers(2, 4)))


def workshop(seed, disguise=None, whole_states=True, recourse=True):
    """Two products are made in batches, on a machine that costs something to start. Without `recourse`, all demand
    must be met. Odd seeds maximise."""
    money, unit, row, big, penalty, offset = disguise or Disguise()
    rng, sign = np.random.default_rng(seed), -1 if seed % 2 else 1
    graph, room, batch = random_graph(rng), rng.integers(1, 7, 2), rng.integers(2, 5, 2)
    start, initial = rng.uniform(2, 12), rng.integers(0, 2, 2)

    def build(stage, _):
        step, zero = (1.0, offset) if whole_states else (unit, 0.0)
        stock = stage.state(
            "stock", initial=zero + step * initial, lower=zero, upper=zero + step * room, shape=2, integer=whole_states
        )
        on = stage.state("on", initial=0, lower=0, upper=1, integer=True)
        before, after = (stock.incoming - zero) / step, (stock.outgoing - zero) / step
        batches = stage.variable("batches", lower=0, upper=2, shape=2, integer=True)
        started = stage.variable("started", lower=0) / unit
        hours = stage.variable("hours", lower=0, upper=3.5 * unit) / unit
        scrapped = stage.variable("scrapped", lower=0, upper=None if recourse else unit, shape=2) / unit
        bought = stage.variable("bought", lower=0, upper=None if recourse else 0, shape=2) / unit
        flown = stage.variable("flown", lower=0, upper=None if recourse or penalty >= STEEP else 0, shape=2) / unit
        demand = stage.random("demand", msp.Discrete(rng.integers(0, 4, (2, 2)) + rng.choice([0, 0.5]), [0.3, 0.7]))
        stage.constraint(row * (after - before - batch * batches - bought - flown + scrapped + demand) == 0)
        stage.constraint(hours == rng.uniform(0.7, 1.3, 2) @ batches)
        stage.constraint(hours <= 3.5 * big * on.outgoing)
        stage.constraint(row * started >= row * (on.outgoing - on.incoming))
        running = start * started + rng.uniform(0, 3) * on.outgoing + rng.uniform(1, 4) * hours
        stocking = rng.uniform(-0.5, 1, 2) @ after + rng.uniform(0, 0.3, 2) @ before + 0.6 * scrapped.sum()
        buying = rng.uniform(3, 8, 2) @ bought + 9 * penalty * flown.sum()
        stage.cost(sign * money * (running + stocking + buying + 1))

    return msp.Model(graph, build, sense="max" if sign < 0 else "min")


def reference(model, risk=None):
    """The optimum by SciPy on the plain extensive form; None if it is infeasible."""
    form = extensive_form(model.problem, risk)
    found = optimize.milp(
        form.cost,
        integrality=np.isin(np.arange(len(form.cost)), form.integers),
        bounds=optimize.Bounds(form.lower, form.upper),
        constraints=optimize.LinearConstraint(form.matrix, form.row_lower, form.row_upper),
        options={"mip_rel_gap": 1e-10},
    )
    assert found.status in (0, 2)
    return None if found.status == 2 else model.problem.sign * (found.fun + form.constant)
