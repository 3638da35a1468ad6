"""New Zealand's hydrothermal system by weeks, from the data of JADE (Electric Power Optimization Centre, Auckland).

Power is in MW, flows of water in m³/s, and lakes in millions of m³. A week has three load blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

import jaxmsp as msp
from jaxmsp.model.expression import Expression
from tables import Row, Table, incidence, read_table

DATA = "test/Input/test1"
BLOCKS = ("PEAK", "SHOULDER", "OFFPEAK")
FIRST_YEAR = 2008
SEA = "SEA"
HOURLY_VOLUME = 3600 / 1e6  # of a flow of 1 m³/s
# A flow outside its limits pays these prices, in $/MWh, for the most energy that so much stored water could give.
EXCESS_PRICE = 50.0
SHORTFALL_PRICE = 500.0


class Week(NamedTuple):
    year: int
    number: int  # from 1 to 52

    def after(self, weeks: int) -> Week:
        years, number = divmod(self.number - 1 + weeks, 52)
        return Week(self.year + years, number + 1)

    def row(self, table: Table) -> Row:
        return table.row(YEAR=self.year, WEEK=self.number)


class System:
    def __init__(self, checkout: Path) -> None:
        folder = checkout / DATA
        self.reservoirs = read_table(folder / "reservoirs.csv")
        self.levels = read_table(folder / "reservoir_limits.csv")
        self.inflows = read_table(folder / "inflows.csv", first_columns=["YEAR", "WEEK"])
        self.rivers = read_table(folder / "hydro_arcs.csv")
        self.hydro = read_table(folder / "hydro_stations.csv")
        self.thermal = read_table(folder / "thermal_stations.csv")
        self.fixed = read_table(folder / "fixed_stations.csv")
        self.outages = read_table(folder / "station_outages.csv")
        self.fuels = read_table(folder / "thermal_fuel_costs.csv", first_columns=["YEAR", "WEEK"])
        self.lines = read_table(folder / "transmission.csv")
        self.line_outages = read_table(folder / "transmission_outages.csv")
        self.hours = read_table(folder / "hours_per_block.csv")
        self.demand = read_table(folder / "demand.csv")
        self.tranches = read_table(folder / "lost_load.csv")
        self.water_values = read_table(folder / "terminal_water_value.csv")

        self.nodes = sorted(set(self.demand.texts("NODE")))
        self.lakes = self.reservoirs.texts("RESERVOIR")
        self.catchments = list(self.inflows.rows[0].cells)[2:]
        sources = self.hydro.texts("HEAD_WATER_FROM") + self.rivers.texts("ORIG")
        self.junctions = sorted(set(sources) - set(self.lakes))
        self.lake_powers = np.array([self.specific_power(lake) for lake in self.lakes])

    def specific_power(self, place: str) -> float:
        """The MW that 1 m³/s gives on its best way from here to the sea."""
        if place == SEA:
            return 0.0
        ways = [self.specific_power(river.text("DEST")) for river in self.rivers.rows if river.text("ORIG") == place]
        for station in self.hydro.rows:
            if station.text("HEAD_WATER_FROM") == place:
                ways.append(station.number("SPECIFIC_POWER") + self.specific_power(station.text("TAIL_WATER_TO")))
        return max(ways, default=0.0)

    def available(self, stations: Table, week: Week) -> np.ndarray:
        outages = week.row(self.outages)
        lost = [outages.number(name) for name in stations.texts("GENERATOR")]
        return np.maximum(stations.numbers("CAPACITY") - lost, 0)

    def line_limits(self, week: Week) -> np.ndarray:
        outages = week.row(self.line_outages)
        lost = [outages.number(f"{line.text('FROM_NODE')}_TO_{line.text('TO_NODE')}") for line in self.lines.rows]
        return np.maximum(self.lines.numbers("CAPACITY") - lost, 0)

    def thermal_costs(self, week: Week) -> np.ndarray:
        prices, carbon = week.row(self.fuels), self.fuels.row(YEAR="CO2_CONTENT")
        fuels = [
            prices.number(fuel) + prices.number("CO2") * carbon.number(fuel) for fuel in self.thermal.texts("FUEL")
        ]
        return self.thermal.numbers("HEAT_RATE") * fuels + self.thermal.numbers("OMCOST")


def in_service(station: Row, week: Week) -> bool:
    start = (station.number("START_YEAR"), station.number("START_WEEK"))
    end = (station.number("END_YEAR"), station.number("END_WEEK"))
    return start <= week and (end == (0, 0) or week <= end)


def arrivals(places: Sequence[str], arcs: Table, start: str, end: str) -> sparse.csr_array:
    """The matrix that gives what the arcs bring to each place, less what they take from it."""
    return incidence(places, arcs.texts(end)) - incidence(places, arcs.texts(start))


def limit_softly(stage: msp.Stage, name: str, flow: Expression, limits: np.ndarray, price: float) -> None:
    """Charge for flow above the limits. NaN is no limit."""
    limited = np.flatnonzero(~np.isnan(limits))
    excess = stage.variable(name, lower=0, shape=len(limited))
    stage.constraint(flow[limited] - excess <= limits[limited], name=name)
    stage.cost(price * excess.sum())


def route_water(
    stage: msp.Stage, system: System, week: Week, block: str, inflow: Expression
) -> tuple[Expression, Expression]:
    """Declare one block's flows of water. Return each hydro station's power, and the net flow into each lake."""
    hydro, rivers = system.hydro, system.rivers
    powers = hydro.numbers("SPECIFIC_POWER")
    turbine = stage.variable(
        f"turbine_{block}", lower=0, upper=system.available(hydro, week) / powers, shape=len(hydro)
    )
    spill = stage.variable(f"spill_{block}", lower=0, shape=len(hydro))
    river = stage.variable(f"river_{block}", lower=0, shape=len(rivers))

    energy = week.row(system.hours).number(block) * system.lake_powers.max()
    limit_softly(stage, f"spill_excess_{block}", spill, hydro.numbers("SPILLWAY_MAX_FLOW"), EXCESS_PRICE * energy)
    limit_softly(stage, f"river_excess_{block}", river, rivers.numbers("MAX_FLOW"), EXCESS_PRICE * energy)
    limit_softly(stage, f"river_shortfall_{block}", -river, -rivers.numbers("MIN_FLOW"), SHORTFALL_PRICE * energy)

    def net_flow(places: Sequence[str]) -> Expression:
        return (
            incidence(places, system.catchments) @ inflow
            + arrivals(places, hydro, "HEAD_WATER_FROM", "TAIL_WATER_TO") @ (turbine + spill)
            + arrivals(places, rivers, "ORIG", "DEST") @ river
        )

    stage.constraint(net_flow(system.junctions) == 0, name=f"junction_{block}")
    return powers * turbine, net_flow(system.lakes)


def meet_demand(stage: msp.Stage, system: System, week: Week, block: str, hydro: Expression) -> None:
    nodes, tranches = system.nodes, system.tranches
    demands = system.demand.where(YEAR=week.year, WEEK=week.number)
    demand = incidence(nodes, demands.texts("NODE")) @ demands.numbers(block)
    tranches_at = incidence(nodes, tranches.texts("NODE"))
    depths = tranches.numbers("PROPORTION") * tranches.numbers("BOUND") * (tranches_at.T @ demand)
    capacity = system.available(system.thermal, week) * [in_service(station, week) for station in system.thermal.rows]

    thermal = stage.variable(f"thermal_{block}", lower=0, upper=capacity, shape=len(system.thermal))
    line = stage.variable(f"line_{block}", lower=0, upper=system.line_limits(week), shape=len(system.lines))
    shed = stage.variable(f"shed_{block}", lower=0, upper=depths, shape=len(tranches))
    supply = (
        incidence(nodes, system.hydro.texts("POWER_SYSTEM_NODE")) @ hydro
        + incidence(nodes, system.thermal.texts("NODE")) @ thermal
        + incidence(nodes, system.fixed.texts("NODE")) @ system.fixed.numbers(block)
        + arrivals(nodes, system.lines, "FROM_NODE", "TO_NODE") @ line
    )
    stage.constraint(supply + tranches_at @ shed >= demand, name=f"power_{block}")
    hours = week.row(system.hours).number(block)
    stage.cost(hours * (system.thermal_costs(week) @ thermal + tranches.numbers("COST") @ shed))


def charge_for_empty_lakes(stage: msp.Stage, system: System, level: Expression) -> None:
    """The final cost is the value of the energy that the lakes lack, which is piecewise linear."""
    stored = (system.lake_powers / HOURLY_VOLUME) @ level  # MWh
    ends, values = 1000 * system.water_values.numbers("STORED_ENERGY"), system.water_values.numbers("VALUE")
    worth = np.cumsum(values * np.diff(ends, prepend=0))  # of the energy up to each piece's end
    terminal = stage.variable("terminal", lower=0)
    stage.constraint(terminal >= worth[-1] - worth + values * (ends - stored), name="water_value")
    stage.cost(terminal)


def jade(checkout: Path, first_week: int, weeks: int, inflow_years: Sequence[int]) -> msp.Model:
    """The first week's inflows are known. Each later week has one outcome for each of the inflow years."""
    system = System(checkout)
    lakes, initial = system.lakes, system.reservoirs.numbers("INI_STATE")

    def build(stage: msp.Stage, t: int) -> None:
        week = Week(FIRST_YEAR, first_week).after(t)
        record = system.inflows.where(WEEK=week.number)
        years = [record.row(YEAR=year) for year in (inflow_years if t > 0 else [FIRST_YEAR])]
        outcomes = [[year.number(catchment) for catchment in system.catchments] for year in years]
        inflow = stage.random("inflow", msp.Discrete(outcomes))

        limits = week.row(system.levels)
        upper = [limits.number(f"{lake} MAX_LEVEL") for lake in lakes]
        level = stage.state("level", initial=initial, lower=0, upper=upper, shape=len(lakes))
        gain = 0
        for block in BLOCKS:
            hydro, net_flow = route_water(stage, system, week, block, inflow)
            meet_demand(stage, system, week, block, hydro)
            gain = gain + HOURLY_VOLUME * week.row(system.hours).number(block) * net_flow
        stage.constraint(level.outgoing == level.incoming + gain, name="water")
        if t == weeks - 1:
            charge_for_empty_lakes(stage, system, level.outgoing)

    return msp.Model(msp.LinearGraph(weeks), build, name="jade")


MODELS = {
    "jade-4": partial(jade, first_week=20, weeks=4, inflow_years=range(1974, 1979)),
    "jade-8": partial(jade, first_week=45, weeks=8, inflow_years=range(1997, 2008)),
    "jade-20-known": partial(jade, first_week=45, weeks=20, inflow_years=[FIRST_YEAR]),
    "jade-52": partial(jade, first_week=1, weeks=52, inflow_years=range(1970, 2010)),
}
