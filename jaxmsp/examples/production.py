"""Two products share a context and a store. What is made in one period can be sold from the next.

`model` has 3^4 = 81 scenarios, and `make_model(stages=6, outcomes=32)` has 32^5.
"""

import numpy as np

import jaxmsp as msp

HOURS, HOURS_EACH = 20, np.array([1, 2])
STORE = 30
MAKING_COST = np.array([3, 5])
HOLDING_COST = np.array([0.4, 0.6])
BUYING_COST = np.array([9, 14])  # of meeting demand from a competitor
MEAN_DEMAND, DEMAND_SPREAD = np.array([8, 5]), np.array([6, 3])


def make_model(stages: int = 5, outcomes: int = 3) -> msp.Model:
    """The first stage has no demand. Each other one has `outcomes` equally likely demands, evenly spread."""
    market = (2 * np.arange(outcomes) + 1) / outcomes - 1
    demands = MEAN_DEMAND + np.outer(market, DEMAND_SPREAD)

    def build(stage: msp.Stage, t: int) -> None:
        stock = stage.state("stock", shape=2, initial=0, lower=0, upper=STORE)
        made = stage.variable("made", shape=2, lower=0)
        bought = stage.variable("bought", shape=2, lower=0, upper=MEAN_DEMAND + DEMAND_SPREAD)
        demand = stage.random("demand", msp.Discrete(demands if t > 0 else [[0, 0]]))
        left = stock.incoming + bought - demand
        stage.constraint(left >= 0, name="sales")
        stage.constraint(stock.outgoing == left + made, name="balance")
        stage.constraint(HOURS_EACH @ made <= HOURS, name="workshop")
        stage.constraint(stock.outgoing.sum() <= STORE, name="store")
        stage.cost(MAKING_COST @ made + BUYING_COST @ bought + HOLDING_COST @ left)

    return msp.Model(msp.LinearGraph(stages), build, name="production")


model = make_model()
