"""Four reservoirs on two rivers, and twelve thermal plants, over a year of uncertain inflows.

Water that is used now saves fuel now, but may be missed in the dry season. Energy is in GWh, water in hm3, and money
in thousands of dollars.
"""

import numpy as np

import jaxmsp as msp

# The reservoirs are upper north, lower north, upper south and lower south. An upper one drains into its lower one.
CAPACITY = np.array([3000, 1200, 2200, 800])
TURBINE_LIMIT = np.array([700, 950, 520, 720])
ENERGY_PER_WATER = np.array([0.9, 0.6, 1.1, 0.5])
MEAN_INFLOW = np.array([420, 130, 300, 110])
DRAINS_INTO = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]])

PLANT_LIMIT = np.array([180, 150, 140, 120, 110, 100, 90, 80, 70, 60, 50, 50])
FUEL_COST = np.array([18, 26, 35, 44, 56, 70, 88, 110, 140, 180, 240, 320])
BLACKOUT_COST = 1500

# By month.
DEMAND = np.array([2300, 2250, 2200, 2100, 2100, 2150, 2250, 2300, 2200, 2100, 2150, 2300])
SEASON = np.array([1.5, 1.7, 1.6, 1.2, 0.8, 0.6, 0.45, 0.4, 0.5, 0.8, 1.1, 1.35])

# A month is wet or dry everywhere, and favours one river: 24 equally likely multiples of its mean inflow.
WEATHER = np.array(
    [
        wetness * (1 + tilt * np.array([1, 1, -1, -1]))
        for wetness in (0.4, 0.65, 0.85, 1.05, 1.3, 1.75)
        for tilt in (-0.3, -0.1, 0.1, 0.3)
    ]
)


def build(stage: msp.Stage, month: int) -> None:
    volume = stage.state("volume", shape=4, initial=0.2 * CAPACITY, lower=0, upper=CAPACITY)
    release = stage.variable("release", shape=4, lower=0, upper=TURBINE_LIMIT)
    spill = stage.variable("spill", shape=4, lower=0)
    thermal = stage.variable("thermal", shape=12, lower=0, upper=PLANT_LIMIT)
    blackout = stage.variable("blackout", lower=0)
    weather = WEATHER if month > 0 else np.ones((1, 4))  # this month's inflow is known
    inflow = stage.random("inflow", msp.Discrete(weather * SEASON[month] * MEAN_INFLOW))

    outflow = release + spill
    stage.constraint(volume.outgoing == volume.incoming + inflow + DRAINS_INTO @ outflow - outflow, name="water")
    stage.constraint(ENERGY_PER_WATER @ release + thermal.sum() + blackout == DEMAND[month], name="demand")
    stage.cost(FUEL_COST @ thermal + BLACKOUT_COST * blackout)


model = msp.Model(msp.LinearGraph(12), build, name="hydrothermal")
