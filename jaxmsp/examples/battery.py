"""A battery that buys and sells through a day, at prices that follow a Markov chain."""

import jaxmsp as msp

CAPACITY, RATE = 4, 2  # MWh, and MWh a period
EFFICIENCY = 0.9  # of charging, and again of discharging
USUAL_PRICE = [32, 28, 55, 45, 80, 50]  # by period
MARKETS = [0.6, 1.0, 1.8]  # the price as a multiple of the usual one: calm, normal or tight
START = [0, 1, 0]
TRANSITION = [[0.6, 0.3, 0.1], [0.25, 0.5, 0.25], [0.1, 0.4, 0.5]]


def build(stage: msp.Stage, node: tuple[int, int]) -> None:
    period, market = node
    energy = stage.state("energy", initial=0, lower=0, upper=CAPACITY)
    charge = stage.variable("charge", lower=0, upper=RATE)
    discharge = stage.variable("discharge", lower=0, upper=RATE)
    stage.constraint(energy.outgoing == energy.incoming + charge - discharge, name="storage")
    stage.cost(USUAL_PRICE[period] * MARKETS[market] * (EFFICIENCY * discharge - charge / EFFICIENCY))


graph = msp.MarkovGraph([START] + [TRANSITION] * (len(USUAL_PRICE) - 1))
model = msp.Model(graph, build, sense="max", name="battery")
