"""Brazil's four-region hydrothermal system by months, from the data of MSPPy (Ding, Ahmed and Shapiro).

Energy is in MW-months. A fifth node has no demand, and only passes power on.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import jaxmsp as msp
from jaxmsp.model.expression import Expression
from tables import incidence, read_table

DATA = "doc/source/examples/hydro_thermal/data"
REGIONS = ("0", "1", "2", "3")
NODES = (*REGIONS, "4")
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
FIRST_INFLOW = (39717.564, 6632.5141, 15897.183, 2525.2938)  # drier in all than the source's, which is the mean
DISCOUNT = 0.9906  # for a month, which is 12% a year
SPILL_COST = 0.001
PERSISTENCE = 0.6  # the share of a lagged inflow that follows the month before


class System:
    def __init__(self, checkout: Path) -> None:
        folder = checkout / DATA
        hydro = read_table(folder / "hydro.csv", first_columns=["NAME"])

        def by_region(name: str, column: str) -> np.ndarray:
            return np.array([hydro.row(NAME=f"{name}_{region}").number(column) for region in REGIONS])

        self.capacity = by_region("STOREDENERGY", "UB")
        self.first_stored = by_region("STOREDENERGY", "INITIAL")
        self.turbines = by_region("HYDRO", "UB")
        self.demand = read_table(folder / "demand.csv", first_columns=["MONTH"]).matrix(REGIONS)
        self.deficit = read_table(folder / "deficit.csv")
        self.thermal = [read_table(folder / f"thermal_{region}.csv") for region in REGIONS]

        limits = read_table(folder / "exchange.csv").matrix(NODES)
        starts, ends = np.nonzero(limits)
        self.line_limits = limits[starts, ends]
        self.line_costs = read_table(folder / "exchange_cost.csv").matrix(NODES)[starts, ends]
        self.imports = incidence(range(len(NODES)), ends) - incidence(range(len(NODES)), starts)

        records = [read_table(folder / f"hist_{region}.csv", separator=";").matrix(MONTHS) for region in REGIONS]
        record = np.stack(records, axis=-1)
        self.record = record[~np.isnan(record).any(axis=(1, 2))]  # (complete years, months, regions)


Inflows = Callable[[msp.Stage, int], Expression]  # declares a stage's inflows


def historical(system: System) -> Inflows:
    """Each year of the record is an outcome."""

    def declare(stage: msp.Stage, t: int) -> Expression:
        return stage.random("inflow", msp.Discrete(system.record[:, t % 12] if t > 0 else [FIRST_INFLOW]))

    return declare


def resampled(system: System, outcomes: int) -> Inflows:
    """An outcome is a year drawn from the record, times lognormal noise."""
    rng = np.random.default_rng(0)
    months = []
    for month in range(12):
        years = rng.integers(len(system.record), size=outcomes)
        months.append(np.round(system.record[years, month] * unit_noise(rng, 0.1, outcomes), 1))

    def declare(stage: msp.Stage, t: int) -> Expression:
        return stage.random("inflow", msp.Discrete(months[t % 12] if t > 0 else [FIRST_INFLOW]))

    return declare


def lagged(system: System, outcomes: int) -> Inflows:
    """The inflow, relative to its month's mean, is autoregressive with lognormal noise as a factor."""
    rng = np.random.default_rng(0)
    means = system.record.mean(axis=0)
    months = []
    for month in range(12):
        noise = unit_noise(rng, 0.2, outcomes)
        fresh = noise * (1 - PERSISTENCE) * means[month]
        carry = noise * PERSISTENCE * means[month] / means[month - 1]
        months.append(np.round(np.stack([fresh, carry], axis=1), 5))
    known = [[FIRST_INFLOW, np.zeros(len(REGIONS))]]

    def declare(stage: msp.Stage, t: int) -> Expression:
        inflow = stage.state("inflow", initial=0, shape=len(REGIONS))
        fresh, carry = stage.random("weather", msp.Discrete(months[t % 12] if t > 0 else known))
        stage.constraint(inflow.outgoing == fresh + carry * inflow.incoming, name="process")
        return inflow.outgoing

    return declare


def unit_noise(rng: np.random.Generator, deviation: float, outcomes: int) -> np.ndarray:
    """Lognormal factors of mean 1, for each outcome and region."""
    return rng.lognormal(-(deviation**2) / 2, deviation, size=(outcomes, len(REGIONS)))


def brazil(checkout: Path, months: int, process: Callable[[System], Inflows] = historical) -> msp.Model:
    """The first month is January, and its inflows are known."""
    system = System(checkout)
    inflows = process(system)
    regions = len(REGIONS)

    def build(stage: msp.Stage, t: int) -> None:
        stored = stage.state("stored", initial=system.first_stored, lower=0, upper=system.capacity, shape=regions)
        hydro = stage.variable("hydro", lower=0, upper=system.turbines, shape=regions)
        spill = stage.variable("spill", lower=0, shape=regions)
        stage.constraint(stored.outgoing == stored.incoming + inflows(stage, t) - hydro - spill, name="water")
        stage.cost(SPILL_COST * spill.sum())

        demand = system.demand[t % 12]
        depths = np.outer(demand, system.deficit.numbers("DEPTH"))
        deficit = stage.variable("deficit", lower=0, upper=depths, shape=depths.shape)
        exchange = stage.variable("exchange", lower=0, upper=system.line_limits, shape=len(system.line_limits))
        stage.cost(deficit.sum(axis=0) @ system.deficit.numbers("OBJ") + system.line_costs @ exchange)

        imports = system.imports @ exchange
        for region, plants in enumerate(system.thermal):
            lower, upper = plants.numbers("LB"), plants.numbers("UB")
            thermal = stage.variable(f"thermal{region}", lower=lower, upper=upper, shape=len(plants))
            supply = hydro[region] + thermal.sum() + deficit[region].sum() + imports[region]
            stage.constraint(supply == demand[region], name=f"demand{region}")
            stage.cost(plants.numbers("OBJ") @ thermal)
        stage.constraint(imports[-1] == 0, name="transit")

    return msp.Model(msp.LinearGraph(months, discount=DISCOUNT), build, name="brazil")


MODELS = {
    "brazil-3": partial(brazil, months=3),
    "brazil-3-lagged": partial(brazil, months=3, process=partial(lagged, outcomes=20)),
    "brazil-12": partial(brazil, months=12),
    "brazil-12-wide": partial(brazil, months=12, process=partial(resampled, outcomes=1000)),
    "brazil-12-lagged": partial(brazil, months=12, process=partial(lagged, outcomes=100)),
    "brazil-120": partial(brazil, months=120),
}
