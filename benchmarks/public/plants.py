"""Brazil plant by plant and by months, from five tables that were taken from a NEWAVE deck.

docs/benchmarks.md describes the tables. Power is in MW, flows of water in m³/s, and reservoirs in millions of m³.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import jaxmsp as msp
from jaxmsp.model.expression import Expression
from tables import Table, incidence, read_table

FIRST_YEAR = 2024
DISCOUNT = 0.9906  # for a month, which is 12% a year
MONTHLY_VOLUME = 2.63  # of a flow of 1 m³/s
DEFICIT_COST = 8103.95
SPILL_COST = 0.001
LINE_COST = 0.001
PERSISTENCE = 0.6  # the share of a lagged inflow that follows the month before


class System:
    def __init__(self, folder: Path) -> None:
        self.hydro = read_table(folder / "hydro.csv")
        self.thermal = read_table(folder / "thermal.csv")
        self.lines = read_table(folder / "lines.csv")
        self.demand = read_table(folder / "demand.csv")

        codes = self.hydro.texts("CODE")
        inflows = read_table(folder / "inflow_incremental.csv")
        months = [inflows.where(MONTH=month).matrix(codes) for month in range(1, 13)]
        self.record = np.maximum(months, 0)  # (months, years, plants); a negative inflow could leave no solution

        self.buses = sorted({*self.demand.texts("BUS"), *self.lines.texts("FROM"), *self.lines.texts("TO")})
        self.hydro_at = incidence(self.buses, self.hydro.texts("BUS"))
        self.arrivals = incidence(codes, self.hydro.texts("DOWNSTREAM")) - incidence(codes, codes)
        self.reservoirs = Table(self.hydro.path, [row for row in self.hydro.rows if row.number("STORAGE_MAX") > 0])
        self.reservoir_at = incidence(codes, self.reservoirs.texts("CODE"))


Process = Callable[[msp.Stage, System, int, Expression], Expression]  # a month's inflows, from a year's


def independent(stage: msp.Stage, system: System, month: int, drawn: Expression) -> Expression:
    return drawn


def lagged(stage: msp.Stage, system: System, month: int, drawn: Expression) -> Expression:
    """A mix of the drawn inflow with last month's, which is scaled by the ratio of the two months' means."""
    means = system.record.mean(axis=1)
    ratios = np.divide(means[month], means[month - 1], out=np.zeros(len(drawn)), where=means[month - 1] > 0)
    carry = np.round(PERSISTENCE * ratios, 6)
    inflow = stage.state("inflow", initial=np.round(means[-1], 1), shape=len(drawn))
    stage.constraint(inflow.outgoing == carry * inflow.incoming + (1 - PERSISTENCE) * drawn, name="process")
    return inflow.outgoing


def dispatch(stage: msp.Stage, system: System, t: int, block: str, demand_factor: float) -> Expression:
    """Meet one load block's demand. Return the block's part of the month's mean flow through each plant's turbines."""
    date = {"YEAR": FIRST_YEAR + t // 12, "MONTH": t % 12 + 1}
    hydro, units, lines = system.hydro, system.thermal.where(**date), system.lines.where(**date)
    loads = system.demand.where(**date, BLOCK=block)
    duration = loads.rows[0].number("DURATION")

    turbine = stage.variable(f"turbine{block}", lower=0, upper=hydro.numbers("TURBINE_MAX"), shape=len(hydro))
    thermal = stage.variable(
        f"thermal{block}", lower=units.numbers("MIN"), upper=units.numbers("MAX"), shape=len(units)
    )
    line = stage.variable(f"line{block}", lower=0, upper=lines.numbers("CAPACITY"), shape=len(lines))
    deficit = stage.variable(f"deficit{block}", lower=0, shape=len(loads))
    stage.cost(duration * (units.numbers("COST") @ thermal + LINE_COST * line.sum() + DEFICIT_COST * deficit.sum()))

    supply = (
        system.hydro_at @ (hydro.numbers("PRODUCTIVITY") * turbine)
        + incidence(system.buses, units.texts("BUS")) @ thermal
        + (incidence(system.buses, lines.texts("TO")) - incidence(system.buses, lines.texts("FROM"))) @ line
    )
    loaded = np.array([system.buses.index(bus) for bus in loads.texts("BUS")])
    demand = np.round(demand_factor * loads.numbers("DEMAND") - loads.numbers("MUST_RUN"), 1)
    stage.constraint(supply[loaded] + deficit >= demand, name=f"power{block}")
    stage.constraint(supply[np.setdiff1d(range(len(system.buses)), loaded)] == 0, name=f"transit{block}")
    return duration * turbine


def plants(folder: Path, months: int, outcomes: int, demand_factor: float, process: Process = independent) -> msp.Model:
    """The first month is January, with the record's last year. Each later month draws its years from the record."""
    system = System(folder)
    rng = np.random.default_rng(0)
    years = [[-1]] + [rng.choice(system.record.shape[1], outcomes, replace=False) for _ in range(months - 1)]
    blocks = sorted(set(system.demand.texts("BLOCK")))
    initial, capacity = system.reservoirs.numbers("STORAGE_INITIAL"), system.reservoirs.numbers("STORAGE_MAX")

    def build(stage: msp.Stage, t: int) -> None:
        storage = stage.state("storage", initial=initial, lower=0, upper=capacity, shape=len(capacity))
        drawn = stage.random("drawn", msp.Discrete(system.record[t % 12, years[t]]))
        inflow = process(stage, system, t % 12, drawn)
        spill = stage.variable("spill", lower=0, shape=len(system.hydro))
        stage.cost(SPILL_COST * spill.sum())
        release = spill + sum(dispatch(stage, system, t, block, demand_factor) for block in blocks)
        kept = system.reservoir_at @ (storage.outgoing - storage.incoming) / MONTHLY_VOLUME
        stage.constraint(kept == inflow + system.arrivals @ release, name="water")

    return msp.Model(msp.LinearGraph(months, discount=DISCOUNT), build, name="plants")


MODELS = {
    "plants-4-lagged": partial(plants, months=4, outcomes=3, demand_factor=1.8, process=lagged),
    "plants-24": partial(plants, months=24, outcomes=20, demand_factor=1.35),
    "plants-24-lagged": partial(plants, months=24, outcomes=20, demand_factor=1.35, process=lagged),
}
