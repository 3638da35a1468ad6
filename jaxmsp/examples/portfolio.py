"""An investor rebalances cash, bonds and shares for three years, and fears the bad ones.

`model` alone maximises the expected final wealth, and holds only shares. Under `risk` it holds a mixture.
"""

import numpy as np

import jaxmsp as msp

YEARS = 3
FEE = 0.002  # of each purchase and sale
GROWTH = np.array([[1.01, 1.08, 0.82], [1.01, 0.98, 1.04], [1.01, 1.05, 1.14], [1.01, 1.01, 1.30]])
CHANCES = [0.2, 0.25, 0.35, 0.2]


def build(stage: msp.Stage, year: int) -> None:
    held = stage.state("held", shape=3, initial=[100, 0, 0], lower=0, upper=250)
    bought = stage.variable("bought", shape=3, lower=0)
    sold = stage.variable("sold", shape=3, lower=0)
    growth = stage.random("growth", msp.Discrete(GROWTH, CHANCES) if year > 0 else msp.Discrete([[1, 1, 1]]))
    stage.constraint(held.outgoing == growth * held.incoming + bought - sold, name="holdings")
    stage.constraint((1 + FEE) * bought.sum() == (1 - FEE) * sold.sum(), name="budget")
    if year == YEARS:
        stage.cost(held.outgoing.sum())


model = msp.Model(msp.LinearGraph(YEARS + 1), build, sense="max", name="portfolio")
risk = msp.CVaR(tail=0.25, weight=0.5)
