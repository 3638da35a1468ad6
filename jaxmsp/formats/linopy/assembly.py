"""From an ensemble to a graph of nodes: one chain whose stages draw a model each, or a chain for each model."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.calendar import Calendar
from jaxmsp.formats.linopy.cycles import with_decided_starts, with_given_starts
from jaxmsp.formats.linopy.ensemble import Ensemble, differs
from jaxmsp.formats.linopy.series import SUM, Series
from jaxmsp.formats.staging import EQUAL, WholeProgram
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Node, Problem, Sense
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program
from jaxmsp.model.timeline import TIMELESS, Timeline

if TYPE_CHECKING:
    import pandas as pd

CAPACITIES = "capacities"  # the node that decides the variables without time


class Stage(NamedTuple):
    program: Program
    outcomes: Floats  # (models, randoms)


@dataclass(frozen=True, eq=False)
class Horizon:
    """What every graph of an ensemble needs. The validation scenarios are the models, each from first step to last."""

    steps: pd.Index
    per_stage: int
    probabilities: Floats  # of the models
    sense: Sense
    name: str

    def drawn(self, lp: Ensemble) -> Problem:
        """Each stage draws one of the models."""
        lp = with_decided_starts(lp, self.per_stage, decider=int(self.probabilities.argmax()))
        return self._chain(lp, {}, 0.0)

    def repeated(self, lp: Ensemble, discount: float, initial: Mapping[Series, float]) -> Problem:
        """The first stage follows the last, and the cyclic variables in `initial` go on from round to round.

        What has no time is decided once, and paid in every round.
        """
        rounds = np.where(lp.column_steps == TIMELESS, 1 / (1 - discount), 1.0)
        lp, ends = with_given_starts(replace(lp, cost=rounds * lp.cost, squares=rounds * lp.squares), initial)
        return self._chain(lp, ends, discount)

    def branched(self, lp: Ensemble, scenarios: Sequence[Hashable]) -> Problem:
        """One model is drawn after the capacities, and holds to the end."""
        draft = _Draft(with_decided_starts(lp, self.per_stage, decider=None), self.per_stage)
        stages, lead = draft.stages(self.sense), draft.calendar.lead
        length = len(stages) - lead
        firsts = lead + length * np.arange(len(scenarios))
        branches = dict(zip(firsts.tolist(), self.probabilities.tolist()))
        nodes = [Node(CAPACITIES, stages[0].program, Noise(), branches, CAPACITIES)] if lead else []
        validation = []
        for model, scenario in enumerate(scenarios):
            path = [(0, np.empty(0))] if lead else []
            for number, (program, outcomes) in enumerate(stages[lead:]):
                noise = Noise.of(outcomes[[model]], np.ones(1)) if program.randoms else Noise()
                successors = {len(nodes) + 1: 1.0} if number + 1 < length else {}
                path.append((len(nodes), outcomes[model]))
                nodes.append(Node(f"{scenario},{number}", program, noise, successors, (scenario, number)))
            validation.append(tuple(path))
        timeline = draft.timeline(self.steps, [TIMELESS] * lead + list(range(length)) * len(scenarios))
        first = {0: 1.0} if lead else branches
        return Problem(tuple(nodes), first, np.empty(0), self.sense, self.name, tuple(validation), timeline=timeline)

    def _chain(self, lp: Ensemble, ends: Mapping[int, int], discount: float) -> Problem:
        """With a discount the last stage leads to the first, and each start takes the value of its end."""
        Calendar.of(lp, self.per_stage).check_uncertainty(lp)
        draft = _Draft(lp, self.per_stage)
        lead = draft.calendar.lead
        lasting = [ends.get(column, column) for column in draft.capacities()] if discount else []
        stages = draft.stages(self.sense, lasting)
        if discount:
            program, outcomes = stages[-1]
            stages[-1] = Stage(replace(program, states=stages[lead].program.incoming), outcomes)
        if lead and stages[0].program.randoms:
            raise InputError(
                f'"{stages[0].program.randoms[0]}" has no time dimension, so it is settled before any outcome and '
                "cannot be uncertain. Make it the same everywhere."
            )
        nodes = []
        for number, (program, outcomes) in enumerate(stages):
            label = number - lead if number >= lead else CAPACITIES
            noise = Noise.of(outcomes, self.probabilities) if program.randoms else Noise()
            successors = {number + 1: 1.0} if number + 1 < len(stages) else {lead: discount} if discount else {}
            nodes.append(Node(str(label), program, noise, successors, label))
        models = range(len(self.probabilities))
        validation = tuple(tuple(enumerate(stage.outcomes[model] for stage in stages)) for model in models)
        timeline = draft.timeline(self.steps, range(-lead, len(stages) - lead))
        return Problem(tuple(nodes), {0: 1.0}, np.empty(0), self.sense, self.name, validation, timeline=timeline)


class _Draft:
    """The ensemble with names and stages, and the columns, rows and entries that running totals add after its own."""

    def __init__(self, lp: Ensemble, per_stage: int) -> None:
        calendar = Calendar.of(lp, per_stage)
        lp = lp.with_bounds_for_rows(calendar.row_stages[lp.entry_rows] == calendar.column_stages[lp.entry_columns])
        calendar = Calendar.of(lp, per_stage)
        self.lp, self.per_stage, self.calendar, self.lead = lp, per_stage, calendar, calendar.lead
        self.variables = lp.variables.element_names(lp.columns, per_stage)
        self.constraints = lp.constraints.element_names(lp.rows, per_stage)
        self.shapes = lp.variables.shapes(per_stage) | lp.constraints.shapes(per_stage)
        self.column_stages, self.row_stages = calendar.column_stages.tolist(), calendar.row_stages.tolist()
        self.entry_stages = calendar.column_stages[lp.entry_columns]
        self.entry_rows = lp.entry_rows.copy()
        self.added: list[tuple[int, int, int]] = []  # rows, columns and coefficients
        self._tell_postponed_rows_apart()
        for row in np.flatnonzero(calendar.is_budget).tolist():
            self._add_running_total(row)

    def capacities(self) -> list[int]:
        """The columns without time that later stages use."""
        lp = self.lp
        is_state = (self.entry_stages < self.lead) & (self.calendar.row_stages[lp.entry_rows] >= self.lead)
        return np.unique(lp.entry_columns[is_state]).tolist()

    def stages(self, sense: Sense, lasting: Sequence[int] = ()) -> list[Stage]:
        whole, outcomes = self._finished(1.0 if sense == "min" else -1.0)
        return [Stage(program, outcomes[:, used]) for program, used in whole.programs(self.calendar.count, lasting)]

    def timeline(self, steps: pd.Index, node_stages: Sequence[int]) -> Timeline:
        postponed: dict[str, dict[int, tuple[int, str]]] = defaultdict(dict)
        for row in np.flatnonzero(self.calendar.delays).tolist():
            number, step = divmod(int(self.lp.rows[row]), len(steps))
            postponed[self.lp.constraints.names[number]][step] = self.row_stages[row] - self.lead, self.constraints[row]
        return Timeline(steps, self.per_stage, np.array(node_stages), frozenset(self.shapes), dict(postponed))

    def _tell_postponed_rows_apart(self) -> None:
        """A row shows its age where the stage that it waits for has another of its name."""
        if not self.calendar.delays.any():
            return
        uses = Counter(zip(self.row_stages, self.constraints))
        for row in np.flatnonzero(self.calendar.delays).tolist():
            if uses[self.row_stages[row], self.constraints[row]] > 1:
                self.constraints[row] += f"(t-{self.calendar.delays[row]})"

    def _add_running_total(self, row: int) -> None:
        """Let one state sum up a row's terms stage by stage, where otherwise each term would be a state."""
        entries = np.arange(*self.lp.entry_rows.searchsorted([row, row + 1]))
        entries = entries[self.entry_stages[entries] >= self.lead]
        name, stages = self.constraints[row], self.entry_stages[entries]
        for stage in range(stages.min(), self.row_stages[row]):
            total, summing = len(self.variables), len(self.constraints)
            self.variables.append(f"{name}.total")
            self.constraints.append(name + SUM)
            self.column_stages.append(stage)
            self.row_stages.append(stage)
            self.entry_rows[entries[stages == stage]] = summing
            following = summing + 1 if stage + 1 < self.row_stages[row] else row
            self.added += [(summing, total, -1), (following, total, 1)]

    def _finished(self, sign: float) -> tuple[WholeProgram, Floats]:
        """Every datum that differs between the models is a random value. Also returns those, as (models, randoms)."""
        lp, totals = self.lp, len(self.variables) - len(self.lp.columns)
        added_rows, added_columns, added_values = np.array(self.added, np.int64).reshape(-1, 3).T
        tables = lp.cost, lp.squares, lp.lower, lp.upper, lp.rhs, lp.coefficients
        count = sum(int(differs(table).sum()) for table in tables)
        randoms: list[str] = []
        outcomes = np.empty((len(lp.cost), count))

        def vector(table: Floats, tail: Floats | Ints, title: Callable[[int], str], factor: float = 1.0) -> Affine:
            places = np.flatnonzero(differs(table))
            if (is_infinite := np.isinf(table[:, places]).any(axis=0)).any():
                raise InputError(f'"{title(places[is_infinite.argmax()])}" is infinite in some outcomes and not all.')
            numbers = len(randoms) + np.arange(len(places))
            randoms.extend(map(title, places.tolist()))
            outcomes[:, numbers] = table[:, places]
            base = np.append(factor * table[0], tail) + 0.0
            base[places] = 0.0
            return Affine(base, sparse.csr_array((np.full(len(places), factor), (places, numbers)), (len(base), count)))

        whole = WholeProgram(
            variables=self.variables,
            column_stages=np.array(self.column_stages, np.int64),
            is_integer=np.append(lp.is_integer, np.zeros(totals, bool)),
            cost=vector(lp.cost, np.zeros(totals), lambda at: f"{self.variables[at]}.cost", sign),
            lower=vector(lp.lower, np.full(totals, -np.inf), lambda at: f"{self.variables[at]}.lower"),
            upper=vector(lp.upper, np.full(totals, np.inf), lambda at: f"{self.variables[at]}.upper"),
            constraints=self.constraints,
            row_stages=np.array(self.row_stages, np.int64),
            signs=np.append(lp.signs, np.full(totals, EQUAL)),
            rhs=vector(lp.rhs, np.zeros(totals), lambda at: f"{self.constraints[at]}.rhs"),
            matrix=Entries(
                np.append(self.entry_rows, added_rows),
                np.append(lp.entry_columns, added_columns),
                vector(lp.coefficients, added_values, self._entry_name),
            ),
            randoms=randoms,
            shapes=self.shapes,
            squares=vector(lp.squares, np.zeros(totals), lambda at: f"{self.variables[at]}.square", sign),
        )
        return whole, outcomes

    def _entry_name(self, entry: int) -> str:
        row, column = self.entry_rows[entry], self.lp.entry_columns[entry]
        name = f"{self.constraints[row]}.{self.variables[column]}"
        age = self.row_stages[row] - self.column_stages[column]
        return f"{name}(t-{age})" if age and self.column_stages[column] >= self.lead else name
