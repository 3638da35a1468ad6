"""A tiny shop with negative costs, a discount and a random coefficient of the state, and its trees by brute force."""

import numpy as np
from scipy.optimize import linprog

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.stages.stages import open_context
from jaxmsp.training.task import Task

MAKING, PRICE, HOLDING, DISCOUNT, INITIAL = [1.0, 2.5, 3.0, 4.5], 5.0, 0.2, 0.9, 1.0
OUTCOMES = [(1.0, 0.9), (4.0, 1.0), (7.0, 0.8)]  # the demand, and the share of the stock that keeps
STOCKS = np.linspace(0, 10, 5)[:, None]


def shop(stages=4, first=((0.0, 1.0),), later=None, sense="min", graph=None):
    def build(stage, label):
        t = label[0] if isinstance(label, tuple) else label
        stock = stage.state("stock", initial=INITIAL, lower=0, upper=10)
        made, sold = stage.variable("made", lower=0, upper=5), stage.variable("sold", lower=0, upper=20)
        market = stage.random("market", (later or msp.Discrete(OUTCOMES)) if t else msp.Discrete(first))
        stage.constraint(sold <= market[0])
        stage.constraint(stock.outgoing == market[1] * stock.incoming + made - sold)
        cost = MAKING[t] * made - PRICE * sold + HOLDING * stock.incoming
        stage.cost(cost if sense == "min" else -cost)

    return msp.Model(graph or msp.LinearGraph(stages, DISCOUNT), build, sense)


def tree_value(branches, stage, stock):
    """The optimum from this incoming stock. A branch is its weight, its outcome and the branches that follow it."""
    vertices = [(weight, outcome, following, stage, None) for weight, outcome, following in branches]
    for number, (weight, _, following, t, _) in enumerate(vertices):
        vertices += [(weight * share, outcome, rest, t + 1, number) for share, outcome, rest in following]
    count, constant, bounds = len(vertices), 0.0, []
    cost, balance, sides = np.zeros((count, 3)), np.zeros((count, count, 3)), np.zeros(count)
    for number, (weight, (demand, keeps), _, t, parent) in enumerate(vertices):
        cost[number, 1:], balance[number, number] = (weight * MAKING[t], -weight * PRICE), (1, -1, 1)
        bounds += [(0, 10), (0, 5), (0, demand)]
        if parent is None:
            sides[number], constant = keeps * stock, constant + weight * HOLDING * stock
        else:
            balance[number, parent, 0] = -keeps
            cost[parent, 0] += weight * HOLDING
    return constant + linprog(cost.ravel(), A_eq=balance.reshape(count, -1), b_eq=sides, bounds=bounds).fun


def started(method, model, seed=0):
    """A trainer, and the list to which it appends each path that it observes."""
    problem = model.problem
    task = Task(
        problem, msp.Samples(None), measures_by_node(problem, None), 0, seed, open_context(msp.Backend("highs"))
    )
    trainer, paths = method.start(task), []
    observe = trainer.observe_path
    trainer.observe_path = lambda: paths.append(observe()) or paths[-1]
    return trainer, paths


def without_recourse(most=10):
    """Nothing can be made after the first stage, and all demand must be met: 8 units, at a cost of 8."""

    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=10)
        made = stage.variable("made", lower=0, upper=0 if t else most)
        demand = stage.random("demand", msp.Discrete([1, 4] if t else [0]))
        stage.constraint(stock.outgoing == stock.incoming + made - demand, name="balance")
        stage.cost(made)

    return msp.Model(msp.LinearGraph(3), build)
