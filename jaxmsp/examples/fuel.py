"""Three reservoirs on one river, and thermal plants that burn more fuel for each further MWh: a quadratic cost."""

import numpy as np

import jaxmsp as msp

CAPACITY = np.array([300.0, 160.0, 60.0])  # hm3, from the top of the river down
TURBINES = np.array([70.0, 95.0, 120.0])  # hm3 a month
YIELD = np.array([1.1, 0.7, 0.4])  # GWh for one hm3
DOWNSTREAM = np.eye(3, k=-1)  # what leaves a reservoir enters the next
USUAL_INFLOW = np.array([45.0, 18.0, 10.0])
SEASON = [0.7, 0.6, 0.9, 1.5, 1.9, 1.4, 0.9, 0.6, 0.5, 0.8, 1.1, 0.9]
WETNESS = [0.4, 0.65, 0.85, 1.0, 1.15, 1.35, 1.6]  # equally likely multiples of a month's usual inflow
DEMAND = [420, 400, 370, 330, 310, 320, 340, 350, 340, 360, 390, 430]  # GWh

# A plant that makes g GWh in a month burns fuel for FIRST_PRICE * g + RISE * g**2 / 2.
PLANTS = np.array([120.0, 90.0, 80.0, 60.0, 50.0, 40.0])  # GWh a month
FIRST_PRICE = np.array([18.0, 24.0, 35.0, 42.0, 60.0, 85.0])
RISE = np.array([0.12, 0.2, 0.3, 0.5, 0.9, 1.5])
SHORTAGE = 500


def build(stage: msp.Stage, month: int) -> None:
    volume = stage.state("volume", shape=3, initial=CAPACITY / 2, lower=0, upper=CAPACITY)
    release = stage.variable("release", shape=3, lower=0, upper=TURBINES)
    spill = stage.variable("spill", shape=3, lower=0)
    thermal = stage.variable("thermal", shape=len(PLANTS), lower=0, upper=PLANTS)
    shortage = stage.variable("shortage", lower=0)
    wetness = stage.random("wetness", msp.Discrete(WETNESS if month else [1.0]))

    outflow = release + spill
    inflow = wetness * SEASON[month] * USUAL_INFLOW + DOWNSTREAM @ outflow
    stage.constraint(volume.outgoing == volume.incoming + inflow - outflow, name="water")
    stage.constraint(YIELD @ release + thermal.sum() + shortage == DEMAND[month], name="demand")
    stage.cost(FIRST_PRICE @ thermal + RISE @ thermal**2 / 2 + SHORTAGE * shortage)


model = msp.Model(msp.LinearGraph(5), build, name="fuel")
