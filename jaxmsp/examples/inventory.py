"""A shop that serves the week's demand from its stock and then orders for the next, for ever.

The best policy orders up to one fixed level.
"""

import jaxmsp as msp

ORDER_COST, HOLDING_COST, LOST_SALE_COST = 2.0, 0.5, 6.0
DISCOUNT = 0.9
DEMANDS = [10, 20, 30, 50]
CHANCES = [0.2, 0.4, 0.3, 0.1]


def build(stage: msp.Stage, _: int) -> None:
    stock = stage.state("stock", initial=0, lower=0, upper=100)
    demand = stage.random("demand", msp.Discrete(DEMANDS, CHANCES))
    lost = stage.variable("lost", lower=0, upper=demand)
    left = stage.variable("left", lower=0)
    order = stage.variable("order", lower=0)
    stage.constraint(left == stock.incoming - demand + lost, name="sales")
    stage.constraint(stock.outgoing == left + order, name="delivery")
    stage.cost(ORDER_COST * order + HOLDING_COST * left + LOST_SALE_COST * lost)


model = msp.Model(msp.LinearGraph(1, discount=DISCOUNT, loop=0), build, name="inventory")
