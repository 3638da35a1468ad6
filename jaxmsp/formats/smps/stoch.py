"""The stoch file: INDEP, BLOCKS and SCENARIOS sections."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence

from jaxmsp.formats.smps.entries import Core, Entry, Kind
from jaxmsp.formats.smps.lines import TITLES, Line, Reading, Section, is_number, quoted
from jaxmsp.formats.smps.names import Names
from jaxmsp.formats.smps.periods import Periods
from jaxmsp.formats.smps.randomness import Independent, Normal, Randomness, Realisation, Scenario, Uniform
from jaxmsp.formats.smps.references import assignments, first_entry, is_code, named_stage
from jaxmsp_kernels.core.tolerances import PROBABILITY_ROUNDING, SMPS_ROUNDING

Modifier = Callable[[float, float], float]  # the core's value and the file's to the model's

MODIFIERS: dict[str, Modifier] = {"REPLACE": lambda _, value: value, "ADD": operator.add, "MULTIPLY": operator.mul}
DISTRIBUTIONS = {"INDEP": ("DISCRETE", "UNIFORM", "NORMAL"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
REFUSED = {
    "CHANCE": "chance constraints are",
    "ICC": "integrated chance constraints are",
    "SIMPLE": "SIMPLE sections are",
    "ROBUST": "ROBUST sections are",
    "PLINQUAD": "PLINQUAD sections are",
    "NODES": "NODES sections are",
    "DISTRIB": "DISTRIB sections are",
}
NEARLY_ONE = 0.02  # a sum of probabilities this close to 1 comes from printing them with few digits


def read_stoch(reading: Reading, core: Core, periods: Periods, keep_probabilities: bool) -> Randomness:
    return _StochReader(reading, core, periods, keep_probabilities).read()


class _StochReader:
    def __init__(self, reading: Reading, core: Core, periods: Periods, keep_probabilities: bool) -> None:
        self.reading, self.core, self.periods, self.keep_probabilities = reading, core, periods, keep_probabilities
        self.blocks: dict[Hashable, Independent] = {}
        self.scenarios: list[Scenario] = []
        self.scenario_names = Names("scenario", "the lines above")
        self.owners: dict[Entry, Independent | None] = {}  # None stands for the scenarios
        self.last_opened = 0  # the number of the last BL or SC line

    def read(self) -> Randomness:
        sections = self.reading.sections([*DISTRIBUTIONS, *REFUSED])
        for section in sections:
            if section.header.keyword not in TITLES:
                self._section(section)
        if not self.reading.ended:
            self._check_last_lines(sections)
        for block in self.blocks.values():
            if block.realisations:
                self._normalise(block.realisations, block.label)
        if self.scenarios:
            self._normalise(self.scenarios, "the scenarios")
        if not self.owners:
            self.reading.warn("empty", f"{self.reading.name} makes nothing random.")
        return Randomness([block for block in self.blocks.values() if block.entries], self.scenarios)

    def _section(self, section: Section) -> None:
        keyword = section.header.keyword
        distribution, modify = _options(section.header)
        if keyword == "INDEP":
            for line in section.lines:
                self._indep(line, distribution, modify)
            return
        code, begin = ("BL", self._block) if keyword == "BLOCKS" else ("SC", self._scenario)
        opened: tuple[Independent | None, Realisation] | None = None
        for line in section.lines:
            if line.keyword == code and is_code(line, self.core):
                opened, self.last_opened = begin(line), line.number
            elif opened is None:
                raise line.misshapen(f"a line that begins with {code}")
            else:
                for entry, value in assignments(line, self.core):
                    self._assign(*opened, entry, modify(self.core.value(entry), value), line)

    def _indep(self, line: Line, distribution: str, modify: Modifier) -> None:
        entry, rest = first_entry(line, self.core)
        if len(rest) < 2 or (len(rest) > 3 and is_number(rest[-2]) and " ".join(rest[1:-1]) not in self.periods.names):
            raise line.misshapen("a column, a row, a value, a period and a probability or second parameter")
        if entry is None:
            return
        stage = named_stage(rest[1:-1], line, self.periods, self.reading)
        stage = self.periods.stage(entry) if stage is None else stage
        block = self.blocks.setdefault(entry, Independent(line, self.core.label(entry), stage))
        if block.stage != stage or block.quantile or (distribution != "DISCRETE" and block.realisations):
            raise line.error(f"{block.label} already has a distribution, from line {block.line.number}. Keep one.")
        if distribution == "DISCRETE":
            block.realisations.append(Realisation(line, _probability(rest[-1], line)))
            self._assign(
                block, block.realisations[-1], entry, modify(self.core.value(entry), line.value(rest[0])), line
            )
        else:
            quantile = _continuous(distribution, line.value(rest[0]), line.value(rest[-1]), line)
            self._spread(block, entry, _modified(quantile, self.core.value(entry), modify, line), line)

    def _spread(self, block: Independent, entry: Entry, quantile: Uniform | Normal, line: Line) -> None:
        """Give `entry` a continuous distribution."""
        low, high = quantile.support
        sign = 1.0
        if entry.kind is Kind.RANGE and low < 0:
            if high > 0:
                raise line.error(f"{block.label} could take either sign. Use a distribution that keeps to one.")
            sign, quantile = -1.0, Uniform(-high, -low)
        block.quantile = quantile
        shares = self.core.settings(entry, sign, line)
        self._claim(block, [part for part, share in shares.items() if share], line)
        self.core.values |= {part: 0.0 for part, share in shares.items() if not share}  # a range's other side

    def _block(self, line: Line) -> tuple[Independent | None, Realisation]:
        if len(line.fields) < 3:
            raise line.misshapen("BL, the block's name, a period and a probability")
        name, stage = line.fields[1], named_stage(line.fields[2:-1], line, self.periods, self.reading)
        block = Independent(line, f"block {quoted(name)}", len(self.periods) - 1 if stage is None else stage)
        block = self.blocks.setdefault((name.upper(), stage), block)
        block.realisations.append(Realisation(line, _probability(line.fields[-1], line)))
        return block, block.realisations[-1]

    def _scenario(self, line: Line) -> tuple[Independent | None, Realisation]:
        if len(line.fields) < 4:
            raise line.misshapen("SC, the scenario's name, its parent, a probability and a period")
        _, name, parent_name, probability, *period = line.fields
        from_core = parent_name.strip("'\"").upper() == "ROOT" and parent_name not in self.scenario_names.exact
        parent = None if from_core else self.scenario_names.find(parent_name, line)
        stage = named_stage(period, line, self.periods, self.reading)
        self.scenario_names.add(name, line)
        self.scenarios.append(Scenario(line, _probability(probability, line), parent=parent, stage=stage))
        return None, self.scenarios[-1]

    def _assign(self, owner: Independent | None, case: Realisation, entry: Entry, value: float, line: Line) -> None:
        settings = self.core.settings(entry, value, line)
        self._claim(owner, settings, line)
        for part, setting in settings.items():
            if case.values.setdefault(part, setting) != setting:
                raise line.error(
                    f"{self.core.label(part)} is given twice since line {case.line.number}. Keep one value."
                )
        if (
            owner and owner.line.keyword == "BL" and len(owner.line.fields) == 3
        ):  # no period: that of its earliest entry
            owner.stage = min(owner.stage, self.periods.stage(entry))

    def _claim(self, owner: Independent | None, entries: Iterable[Entry], line: Line) -> None:
        for entry in entries:
            other = self.owners.setdefault(entry, owner)
            if other is not owner:
                where = f"from line {other.line.number}" if other else "in the scenarios"
                raise line.error(f"{self.core.label(entry)} already has a distribution, {where}. Keep one.")
            if owner:
                owner.entries[entry] = None

    def _check_last_lines(self, sections: list[Section]) -> None:
        """Refuse a file without ENDATA whose last scenario or realisation lists less than all its peers."""
        if not sections or not sections[-1].lines:
            raise self.reading.cut_short("no data in its last section")
        families: list[Sequence[Realisation]] = [block.realisations for block in self.blocks.values()]
        families.append([scenario for scenario in self.scenarios if scenario.stage == self.scenarios[-1].stage])
        for *peers, last in filter(None, families):
            is_final = last.line.number >= self.last_opened
            if is_final and len(last.values) < min((len(peer.values) for peer in peers), default=1):
                raise self.reading.cut_short(f"what begins on line {last.line.number} has fewer values than its peers")

    def _normalise(self, cases: Sequence[Realisation], label: str) -> None:
        total, line = math.fsum(case.probability for case in cases), cases[0].line
        finding = f"the probabilities of {label} sum to {total:.10g}"
        if total < 1 - PROBABILITY_ROUNDING and not self.reading.ended:
            raise self.reading.cut_short(finding)
        if abs(total - 1) > NEARLY_ONE + SMPS_ROUNDING:
            raise line.error(f"{finding}. Make them sum to 1.")
        if abs(total - 1) > SMPS_ROUNDING:
            if self.keep_probabilities:
                return
            advice = "Such sums are scaled to 1; --keep-probabilities leaves them as they are."
            self.reading.warn("sum", f"{line.place}: {finding}. {advice}")
        for case in cases:
            case.probability /= total


def _options(header: Line) -> tuple[str, Modifier]:
    """The distribution and the modifier that a section's header names."""
    if header.keyword in REFUSED:
        raise header.error(f"{REFUSED[header.keyword]} not supported. Use only INDEP, BLOCKS and SCENARIOS sections.")
    distribution, modify = "DISCRETE", MODIFIERS["REPLACE"]
    known = DISTRIBUTIONS[header.keyword]
    for word in map(str.upper, header.fields[1:]):
        if word in MODIFIERS:
            modify = MODIFIERS[word]
        elif word in known:
            distribution = word
        elif not word.isdigit():  # some writers add the number of scenarios
            options = ", ".join([*known, *MODIFIERS])
            raise header.error(f"{quoted(word)} is not supported in {header.keyword}, which takes {options}.")
    return distribution, modify


def _probability(text: str, line: Line) -> float:
    probability = line.value(text)
    if not 0 <= probability <= 1 + NEARLY_ONE:
        raise line.error(f"the probability {quoted(text)} is not between 0 and 1.")
    return probability


def _continuous(distribution: str, first: float, second: float, line: Line) -> Uniform | Normal:
    if distribution == "UNIFORM":
        if first > second:
            raise line.error("the ends of the interval are in the wrong order. Give the lower one first.")
        return Uniform(first, second)
    if second < 0:
        raise line.error("the second number of a normal distribution is its variance, which cannot be negative.")
    return Normal(first, math.sqrt(second))


def _modified(quantile: Uniform | Normal, base: float, modify: Modifier, line: Line) -> Uniform | Normal:
    """The distribution of `modify(base, value)`, which is affine in the value."""
    if isinstance(quantile, Uniform):
        first, second = sorted(modify(base, end) for end in quantile.support)
    else:
        stretch = abs(base) if modify is operator.mul else 1.0
        first, second = modify(base, quantile.mean), stretch * quantile.deviation
    if not math.isfinite(first + second):
        raise line.error("the distribution has a parameter that is not finite. Give values below 1e30.")
    return type(quantile)(first, second)
