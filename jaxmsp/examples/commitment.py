"""Unit commitment: how many of a power station's identical gas turbines to run, through a day of uncertain wind.

A turbine costs money to start, takes one period to warm up, and cannot run below its minimum load. The number of
running turbines is a bounded integer state, so the optimum is proven.
"""

import jaxmsp as msp

TURBINES, LEAST_POWER, MOST_POWER = 5, 20.0, 50.0
START_COST, RUNNING_COST, FUEL_COST, IMPORT_COST = 900.0, 250.0, 40.0, 120.0
LOADS = [70, 150, 210, 140, 230, 110]
WINDS, CHANCES = [0, 30, 80], [0.3, 0.5, 0.2]


def build(stage: msp.Stage, t: int) -> None:
    running = stage.state("running", initial=1, lower=0, upper=TURBINES, integer=True)
    started = stage.variable("started", lower=0)
    power = stage.variable("power", lower=0)
    imported = stage.variable("imported", lower=0)
    wind = stage.random("wind", msp.Discrete(WINDS, CHANCES))
    stage.constraint(started >= running.outgoing - running.incoming)
    stage.constraint(power >= LEAST_POWER * running.incoming, name="minimum load")
    stage.constraint(power <= MOST_POWER * running.incoming, name="capacity")
    stage.constraint(power + imported + wind >= LOADS[t], name="load")
    stage.cost(START_COST * started + RUNNING_COST * running.incoming + FUEL_COST * power + IMPORT_COST * imported)


model = msp.Model(msp.LinearGraph(len(LOADS)), build, name="commitment")
