"""Buy papers in the morning, sell what the day demands, and return the rest at a loss."""

import jaxmsp as msp

COST, PRICE, REFUND = 1.0, 2.5, 0.25
DEMANDS = [40, 60, 80, 100, 140]
CHANCES = [0.1, 0.25, 0.3, 0.25, 0.1]


def build(stage: msp.Stage, t: int) -> None:
    papers = stage.state("papers", initial=0, lower=0, upper=200)
    if t == 0:
        stage.cost(-COST * papers.outgoing)
    else:
        demand = stage.random("demand", msp.Discrete(DEMANDS, CHANCES))
        sold = stage.variable("sold", lower=0, upper=demand)
        stage.constraint(papers.outgoing == papers.incoming - sold, name="stock")
        stage.cost(PRICE * sold + REFUND * papers.outgoing)


model = msp.Model(msp.LinearGraph(2), build, sense="max", name="newsvendor")
