"""A lake that sells its power at a price with memory. A wet week fills the lake and lowers the price."""

import jaxmsp as msp

WEEKS = 5
USUAL_PRICE, MEMORY = 40, 0.8  # the share of last week's distance from the usual price that is left
WEATHER = msp.Discrete([[10, 14], [30, 0], [70, -14]], [0.3, 0.4, 0.3])  # the inflow, and what it does to the price


def build(stage: msp.Stage, week: int) -> None:
    volume = stage.state("volume", initial=80, lower=0, upper=150)
    price = stage.state("price", initial=USUAL_PRICE)
    sold = stage.variable("sold", lower=0, upper=90)
    inflow, shock = stage.random("weather", WEATHER)
    stage.constraint(price.outgoing == USUAL_PRICE + MEMORY * (price.incoming - USUAL_PRICE) + shock)
    stage.constraint(volume.outgoing <= volume.incoming + inflow - sold, name="water")
    stage.cost(price.outgoing * sold)


model = msp.Model(msp.LinearGraph(WEEKS), build, sense="max", name="price_memory")
