"""A reservoir whose inflow depends on the one before.

Outcomes must be independent from stage to stage, so the inflow is a state, and only its shock is random.
"""

import jaxmsp as msp

MEAN_INFLOW, PERSISTENCE = 50, 0.6
DEMAND = [70, 80, 95, 90, 75]


def build(stage: msp.Stage, t: int) -> None:
    level = stage.state("level", initial=60, lower=0, upper=150)
    inflow = stage.state("inflow", initial=40, lower=0, upper=100)
    release = stage.variable("release", lower=0, upper=85)
    spill = stage.variable("spill", lower=0)
    coal = stage.variable("coal", lower=0, upper=25)
    gas = stage.variable("gas", lower=0)
    shock = stage.random("shock", msp.Discrete([-18, 0, 18], [0.3, 0.4, 0.3]) if t > 0 else msp.Discrete([0]))

    expected = MEAN_INFLOW + PERSISTENCE * (inflow.incoming - MEAN_INFLOW)
    stage.constraint(inflow.outgoing == expected + shock, name="weather")
    stage.constraint(level.outgoing == level.incoming + inflow.outgoing - release - spill, name="water")
    stage.constraint(release + coal + gas == DEMAND[t], name="demand")
    stage.cost(30 * coal + 90 * gas)


model = msp.Model(msp.LinearGraph(len(DEMAND)), build, name="autoregressive")
