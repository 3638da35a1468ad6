"""Two reservoirs whose inflows follow a process that is fitted to a record with gaps.

The record is generated: sixty years of a river fed by snow and one fed by rain, in GWh a month.
"""

import numpy as np

import jaxmsp as msp

YEARS, MONTHS = 60, 24  # of the record, and of the plan; the second year only gives the first one's water its value
CAPACITY, TURBINES = np.array([1500, 500]), np.array([420, 260])  # GWh, and GWh a month
DEMAND = 560 + 90 * np.cos(2 * np.pi * np.arange(12) / 12)
THERMAL_LIMITS, THERMAL_COSTS = np.array([120, 100, np.inf]), np.array([30, 80, 300])  # the last is unserved demand


def generated_record() -> np.ndarray:
    """As (years, months, rivers). Wet and dry spells last for months, and tend to reach both rivers."""
    rng, wetness = np.random.default_rng(1), np.zeros((12 * YEARS, 2))
    for month in range(1, len(wetness)):
        wetness[month] = 0.7 * wetness[month - 1] + 0.2 * rng.normal() + 0.15 * rng.normal(size=2)
    seasons = np.cos(2 * np.pi * (np.arange(12)[:, None] - [5, 10]) / 12)
    record = np.array([210, 140]) * np.exp([1.0, 0.4] * seasons + wetness.reshape(YEARS, 12, 2))
    record[:8, :, 1] = record[31, 3:7, 0] = np.nan  # one gauge was built late, and the other was once broken
    return record


process = msp.PeriodicAR.fit(generated_record(), order=1)


def build(stage: msp.Stage, t: int) -> None:
    inflow = stage.process("inflow", process, t)
    level = stage.state("level", shape=2, initial=0.6 * CAPACITY, lower=0, upper=CAPACITY)
    release = stage.variable("release", shape=2, lower=0, upper=TURBINES)
    spill = stage.variable("spill", shape=2, lower=0)
    thermal = stage.variable("thermal", shape=3, lower=0, upper=THERMAL_LIMITS)
    stage.constraint(level.outgoing == level.incoming + inflow - release - spill, name="water")
    stage.constraint(release.sum() + thermal.sum() == DEMAND[t % 12], name="demand")
    stage.cost(THERMAL_COSTS @ thermal)


model = msp.Model(msp.LinearGraph(MONTHS), build, name="water_values")
