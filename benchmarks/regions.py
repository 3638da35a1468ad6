"""A generated hydrothermal system of a few regions that trade over a ring of lines."""

import numpy as np

import jaxmsp as msp

SHORTAGE_COST, LINE_COST = 2000.0, 0.5


def regions(count=4, plants=20, stages=12, outcomes=80, seed=0):
    """A region has one lake and so many thermal plants, and gives a stage two rows."""
    rng = np.random.default_rng(seed)
    demand = rng.uniform(500, 2000, count)
    fuel = rng.uniform(20, 400, (count, plants))
    thermal = rng.uniform(0.3, 0.7, (count, plants)) * demand[:, None] / plants
    volumes, mean_inflow = demand * rng.uniform(2, 5, count), demand * rng.uniform(0.5, 0.75, count)
    wetness = np.exp(0.3 * rng.normal(size=(stages, outcomes, 1)) + 0.3 * rng.normal(size=(stages, outcomes, count)))

    def build(stage, t):
        level = stage.state("level", initial=0.3 * volumes, lower=0, upper=volumes, shape=count)
        inflow = mean_inflow * (1 + 0.5 * np.sin(2 * np.pi * (t / 12 + np.arange(count) / 10)))
        if t > 0:
            inflow = stage.random("inflow", msp.Discrete(inflow * wetness[t]), shape=count)
        hydro = stage.variable("hydro", lower=0, upper=demand, shape=count)
        spill = stage.variable("spill", lower=0, shape=count)
        burnt = stage.variable("thermal", lower=0, upper=thermal, shape=(count, plants))
        short = stage.variable("shortage", lower=0, shape=count)
        sent = stage.variable("sent", lower=0, upper=0.15 * demand.mean(), shape=(2, count))  # to either neighbour
        received = np.roll(sent[0], 1) + np.roll(sent[1], -1)
        stage.constraint(level.outgoing == level.incoming + inflow - hydro - spill)
        stage.constraint(hydro + burnt.sum(axis=1) + short + received - sent.sum(axis=0) == demand)
        stage.cost((fuel * burnt).sum() + SHORTAGE_COST * short.sum() + LINE_COST * sent.sum())

    return msp.Model(msp.LinearGraph(stages), build)
