"""A lake that sells its water at a Markov price, in a year that repeats for ever.

Both records are generated. The lake lies on the first of two rivers, which is fed by snow. Energy is in GWh.
"""

import numpy as np

import jaxmsp as msp
from jaxmsp.examples.water_values import YEARS, generated_record

CAPACITY, TURBINES = 1500, 420  # GWh, and GWh a month
DISCOUNT = 1.05 ** (-1 / 12)  # of a month


def generated_prices() -> np.ndarray:
    """One long series of months, from a January. Winters are dear, and a dear month is often followed by another."""
    rng, tightness = np.random.default_rng(2), np.zeros(12 * YEARS)
    for month in range(1, len(tightness)):
        tightness[month] = 0.7 * tightness[month - 1] + 0.2 * rng.normal()
    return (50 + 12 * np.cos(2 * np.pi * np.arange(len(tightness)) / 12)) * np.exp(tightness)


chain = msp.MarkovChain.fit(generated_prices()[None], states=3, cycle=12, discount=DISCOUNT)
# Each month has five equally likely inflows, from the middle of each fifth of its record.
inflows = np.nanquantile(generated_record()[..., 0], [0.1, 0.3, 0.5, 0.7, 0.9], axis=0).T.round(-1)


def build(stage: msp.Stage, node: tuple[int, int]) -> None:
    price = stage.process("price", chain, node)
    inflow = stage.random("inflow", msp.Discrete(inflows[node[0]]))
    level = stage.state("level", initial=0.6 * CAPACITY, lower=0, upper=CAPACITY)
    release = stage.variable("release", lower=0, upper=TURBINES)
    spill = stage.variable("spill", lower=0)
    stage.constraint(level.outgoing == level.incoming + inflow - release - spill, name="water")
    stage.cost(price * release)


model = msp.Model(chain.graph, build, sense="max", name="repeating_year")
