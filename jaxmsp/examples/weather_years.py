"""A PyPSA network that stores summer's surplus as hydrogen, not knowing how calm the winter will be.

It needs the `pypsa` extra. The weather is generated: a year of days from 1 April, when the cavern is empty.
"""

import numpy as np
import pandas as pd
import pypsa

import jaxmsp as msp

DAYS, DAYS_PER_STAGE, YEARS = 364, 14, 3


def network(year: int) -> pypsa.Network:
    rng, winter = np.random.default_rng(year), -np.cos(2 * np.pi * (np.arange(DAYS) - 100) / DAYS)
    gusts = np.convolve(rng.normal(size=DAYS + 5), np.ones(6) / np.sqrt(6), "valid")  # calms last for days
    wind = np.clip(0.33 + 0.05 * winter + 0.17 * gusts, 0, 1)
    sun = (0.13 - 0.1 * winter) * rng.uniform(0.6, 1.4, DAYS)

    n = pypsa.Network(name="weather_years")
    n.set_snapshots(pd.date_range(f"{2020 + year}-04-01", periods=DAYS, freq="D"))
    n.snapshot_weightings.loc[:, :] = 24.0
    n.add("Carrier", ["AC", "hydrogen"])
    n.add("Bus", ["grid", "hydrogen"], carrier=["AC", "hydrogen"])
    n.add("Load", "demand", bus="grid", p_set=100 + 20 * winter)
    n.add("Generator", "wind", bus="grid", p_nom=260, p_max_pu=wind)
    n.add("Generator", "solar", bus="grid", p_nom=280, p_max_pu=sun)
    n.add("Generator", ["gas", "shedding"], bus="grid", p_nom=[25, 200], marginal_cost=[90, 600])
    n.add("Link", "electrolyser", bus0="grid", bus1="hydrogen", carrier="hydrogen", p_nom=40, efficiency=0.7)
    n.add("Link", "turbine", bus0="hydrogen", bus1="grid", carrier="hydrogen", p_nom=160, efficiency=0.5)
    n.add("Store", "cavern", bus="hydrogen", carrier="hydrogen", e_nom=120_000)
    return n


model = msp.from_pypsa([network(year) for year in range(YEARS)], snapshots_per_stage=DAYS_PER_STAGE)
