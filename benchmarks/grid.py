"""A generated hydrothermal system on a meshed grid with linearised power flow."""

import numpy as np

import jaxmsp as msp

BLOCKS = ((0.2, 1.25), (0.5, 1.0), (0.3, 0.75))  # each load block's share of the hours, and of the mean demand
SHORTAGE_COST = 2000.0


def grid(buses=30, lakes=12, stages=24, outcomes=20, seed=0):
    """A stage has about 7.5 rows for each bus."""
    rng = np.random.default_rng(seed)
    ring = [(bus, (bus + 1) % buses) for bus in range(buses)]
    chords = [(bus, (bus + rng.integers(2, 7)) % buses) for bus in range(0, buses, 2)]
    lines = ring + chords
    susceptance, rating = rng.uniform(200, 900, len(lines)), rng.uniform(60, 220, len(lines))
    demand, fuel, thermal = rng.uniform(30, 120, buses), rng.uniform(20, 250, buses), rng.uniform(10, 90, buses)
    lake_bus, turbines = rng.choice(buses, lakes, replace=False), rng.uniform(1.2, 2.4, lakes) * 50 * buses / lakes
    volumes, mean_inflow = turbines * rng.uniform(1, 5, lakes), turbines * rng.uniform(0.25, 0.45, lakes)
    wetness = np.exp(0.4 * rng.normal(size=(stages, outcomes, 1)) + 0.25 * rng.normal(size=(stages, outcomes, lakes)))

    def build(stage, t):
        level = stage.state("level", initial=0.5 * volumes, lower=0, upper=volumes, shape=lakes)
        season = 1 + 0.5 * np.sin(2 * np.pi * t / 12)
        inflow = mean_inflow * season
        if t > 0:
            inflow = stage.random("inflow", msp.Discrete(inflow * wetness[t]), shape=lakes)
        released = stage.variable("spill", lower=0, shape=lakes)
        for block, (hours, load) in enumerate(BLOCKS):
            hydro = stage.variable(f"hydro{block}", lower=0, upper=turbines, shape=lakes)
            burnt = stage.variable(f"thermal{block}", lower=0, upper=thermal, shape=buses)
            short = stage.variable(f"shortage{block}", lower=0, shape=buses)
            flow = stage.variable(f"flow{block}", lower=-rating, upper=rating, shape=len(lines))
            free = np.append(0, np.full(buses - 1, np.inf))
            angle = stage.variable(f"angle{block}", lower=-free, upper=free, shape=buses)
            supply = [burnt[bus] + short[bus] for bus in range(buses)]
            for lake, bus in enumerate(lake_bus):
                supply[bus] = supply[bus] + hydro[lake]
            for line, (start, end) in enumerate(lines):
                stage.constraint(flow[line] == susceptance[line] * (angle[start] - angle[end]))
                supply[start], supply[end] = supply[start] - flow[line], supply[end] + flow[line]
            for bus in range(buses):
                stage.constraint(supply[bus] == load * demand[bus])
            released = released + hours * hydro
            stage.cost(hours * (fuel @ burnt + SHORTAGE_COST * short.sum()))
        stage.constraint(level.outgoing == level.incoming + inflow - released)

    return msp.Model(msp.LinearGraph(stages), build)
