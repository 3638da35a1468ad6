"""What the `plants` models take from a NEWAVE deck. This follows the layout of one deck, not of every NEWAVE version.

Power is in MW, flows of water in m³/s, and volumes in millions of m³.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from jaxmsp import InputError
from tables import parse_number, read_bytes

YEARS = (2024, 2025)  # a series has a value for each month of these years
GAUGES = 320  # in each month of vazoes.dat
RECORD_YEARS = 91  # of vazoes.dat: 1931 to 2021, as confhd.dat declares

# The type and offset of what we use of a plant's record in hidr.dat. A plant has up to five sets of like machines.
REGISTER = np.dtype(
    {
        "volume_min": ("<f4", 40),
        "volume_max": ("<f4", 44),
        "sets": ("<i4", 152),
        "machines": ("(5,)<i4", 156),
        "machine_power": ("(5,)<f4", 176),
        "machine_flow": ("(5,)<i4", 516),
        "outage_percents": ("(2,)<f4", 724),
        "regulation": ("S1", 791),
    }
)

Key = TypeVar("Key")
Value = TypeVar("Value")


class Hydro(NamedTuple):
    code: int
    bus: int
    downstream: int  # 0 for the sea
    productivity: float  # MW for 1 m³/s
    turbine_max: float
    storage_max: float  # 0 if the plant cannot keep water from month to month
    storage_initial: float
    natural_flow: np.ndarray  # (years, 12)


class Thermal(NamedTuple):
    bus: int
    lower: np.ndarray  # (months,)
    upper: np.ndarray
    cost: np.ndarray


class Link(NamedTuple):
    start: int
    end: int
    capacity: np.ndarray  # (months,)


class Load(NamedTuple):
    bus: int
    demand: np.ndarray  # (months, blocks)
    must_run: np.ndarray  # (months,): wind, sun and small plants
    deficit_cost: float


class Line(NamedTuple):
    """A line of a file with fixed columns."""

    place: str
    text: str

    def field(self, start: int, stop: int) -> str:
        return self.text[start:stop].strip()

    def number(self, start: int, stop: int) -> float:
        return parse_number(self.field(start, stop), f"{self.place}, columns {start + 1} to {stop}")

    def integer(self, start: int, stop: int) -> int:
        return int(self.number(start, stop))

    def numbers(self, start: int, count: int) -> list[float]:
        """The first numbers from this column on, with spaces between them."""
        words = self.text[start:].split()
        if len(words) < count:
            raise InputError(f"{self.place}: expected {count} numbers, and found {len(words)}.")
        return [parse_number(word, self.place) for word in words[:count]]

    def look_up(self, key: Key, known: Mapping[Key, Value], source: str) -> Value:
        if key not in known:
            raise InputError(f"{self.place}: {source} has nothing for {key}.")
        return known[key]


def read_lines(path: Path) -> list[Line]:
    texts = read_bytes(path).decode("latin-1").split("\n")
    return [Line(f"{path}, line {number}", text) for number, text in enumerate(texts, start=1) if text.strip()]


def section(path: Path, title: str, headers: int, ends: tuple[str, ...] = ("999", "9999")) -> list[Line]:
    """The lines from below the title and its headers, up to one that starts with a word of `ends`."""
    lines = read_lines(path)
    start = next((at for at, line in enumerate(lines) if title in line.text), len(lines))
    body = []
    for line in lines[start + 1 + headers :]:
        if line.text.split()[0] in ends:
            break
        body.append(line)
    if not body:
        raise InputError(f'{path}: there are no data below a line with "{title}".')
    return body


def groups(lines: list[Line], is_heading: Callable[[Line], bool]) -> list[list[Line]]:
    """Each heading with the lines below it."""
    starts = [at for at, line in enumerate(lines) if is_heading(line)]
    return [lines[start:stop] for start, stop in zip(starts, [*starts[1:], None])]


def series(group: list[Line], year_column: int = 0, block: int = 0) -> np.ndarray:
    """The twelve values beside each year. Those of a later load block stand so many lines lower."""
    rows = {line.field(year_column, year_column + 4): below for line, below in zip(group, group[block:])}
    lines = [group[0].look_up(str(year), rows, "the table that starts here") for year in YEARS]
    return np.concatenate([line.numbers(year_column + 4, 12) for line in lines])


def is_indented(line: Line) -> bool:
    return line.text.startswith(" ")


def read_records(path: Path, record: np.dtype, count: int) -> np.ndarray:
    data = read_bytes(path)
    if len(data) < count * record.itemsize:
        raise InputError(f"{path}: expected at least {count * record.itemsize} bytes, and found {len(data)}.")
    return np.frombuffer(data, record, count).copy()


def read_register(deck: Path, codes: list[int]) -> dict[int, np.void]:
    """The plants' records in hidr.dat, with the lasting changes of modif.dat to their volumes and machines."""
    records = read_records(deck / "hidr.dat", REGISTER, max(codes))
    register = {code: records[code - 1] for code in codes}
    for heading, *changes in groups(read_lines(deck / "modif.dat"), lambda line: line.field(0, 10) == "USINA"):
        plant = register.get(heading.integer(10, 30))
        if plant is None:
            continue
        for change in changes:
            match change.field(0, 10):
                case "VOLMIN":
                    plant["volume_min"] = change.numbers(10, 1)[0]
                case "NUMCNJ":
                    plant["sets"] = change.numbers(10, 1)[0]
                case "NUMMAQ":
                    machines, number = change.numbers(10, 2)
                    plant["machines"][int(number) - 1] = machines
    return register


def turbine_limit(plant: np.void, productivity: float) -> float:
    """The flow that both the turbines and the generators can take, less the mean outages."""
    if productivity == 0:
        return 0.0
    machines = plant["machines"][: plant["sets"]]
    flow, power = (machines @ plant[name][: plant["sets"]] for name in ("machine_flow", "machine_power"))
    return min(flow, power / productivity) * np.prod(1 - plant["outage_percents"].astype(float) / 100)


def read_hydro(deck: Path) -> list[Hydro]:
    """The plants that exist. A fictitious plant is only a real one's twin that passes its water to another region."""
    listed = [line for line in section(deck / "confhd.dat", "POSTO", 1) if line.field(42, 46) == "EX"]
    real = [line for line in listed if not line.field(6, 18).startswith("FICT.")]
    if not real:
        raise InputError(f"{deck / 'confhd.dat'}: no plant exists.")
    twins_downstream = {line.integer(19, 23): line.integer(25, 29) for line in listed if line not in real}
    register = read_register(deck, [line.integer(1, 5) for line in real])
    buses = {line.integer(1, 4): line.integer(18, 21) for line in section(deck / "ree.dat", "NOME REES", 1)}
    report = section(deck / "pmo.dat", "PRODUTIBILIDADES DAS USINAS", 3, ends=("X" + "-" * 92 + "X",))
    productivities = {line.field(2, 14): line for line in report}
    flows = read_records(deck / "vazoes.dat", np.dtype(("<i4", (12, GAUGES))), RECORD_YEARS)
    gauges = {gauge + 1: flows[:, :, gauge] for gauge in range(GAUGES)}

    def hydro(line: Line) -> Hydro:
        code, gauge = line.integer(1, 5), line.integer(19, 23)
        plant = register[code]
        productivity = line.look_up(line.field(6, 18), productivities, "pmo.dat").number(14, 26)
        storage = float(plant["volume_max"]) - float(plant["volume_min"]) if plant["regulation"] == b"M" else 0.0
        return Hydro(
            code=code,
            bus=line.look_up(line.integer(30, 34), buses, "ree.dat"),
            downstream=line.integer(25, 29) or twins_downstream.get(gauge, 0),
            productivity=productivity,
            turbine_max=round(turbine_limit(plant, productivity), 2),
            storage_max=round(storage, 2),
            storage_initial=round(round(storage, 2) * line.number(35, 41) / 100, 2),
            natural_flow=line.look_up(gauge, gauges, "vazoes.dat"),
        )

    return [hydro(line) for line in real]


def read_thermal(deck: Path) -> list[Thermal]:
    """The limits are those that NEWAVE worked out, and reports in pmo.dat. A cost is that of its year."""
    report = deck / "pmo.dat"

    def limits(title: str, next_title: str) -> dict[int, np.ndarray]:
        lines = section(report, title, 0, ends=(next_title,))
        ...
